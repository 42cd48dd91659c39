"""`Online()` on fine-tunes of pretrained models from Hugging Face, at their customary rates."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import torch
from lightning.pytorch import Callback, Trainer
from torch import Tensor, nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.baselines import FOLDER
from benchmarks.cases import ONLINE, PLAIN, Baseline, Case, Figures, timed, with_callback
from benchmarks.data_folder import located
from benchmarks.pretrained_data import Examples, pictures, questions, sentences
from benchmarks.pretrained_models import FineTune, ResNet18, SentenceClassifier
from lightning_drmad import Online

_BATCH, _VALIDATION_EXAMPLES, _TEST_EXAMPLES = 16, 256, 1000
_GRID = (0.3, 3, 10, 30)  # the rivals' factors on the customary rate


@dataclass(frozen=True)
class FineTuning:
    net: Callable[[], nn.Module]
    rate: float
    #: From "train" or "test" to that part's examples. Validation takes some of the former.
    examples: Callable[[str], Examples]
    steps: int = 150
    most_training_examples: int | None = None

    def fit(self, seed: int, *callbacks: Callback) -> Figures:
        train, val, test = self._parts(seed)
        torch.manual_seed(seed)
        model = FineTune(self.net(), self.rate)
        trainer = Trainer(
            max_steps=self.steps,
            callbacks=list(callbacks),
            accelerator="cpu",
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        seconds = timed(trainer.fit, model, DataLoader(train, _BATCH, shuffle=True), DataLoader(val, _BATCH))
        test_loss, error = _loss_and_error(model.net, test)
        return Figures(test_loss, _loss_and_error(model.net, val)[0], error, seconds=seconds)

    def _parts(self, seed: int) -> tuple[TensorDataset, TensorDataset, TensorDataset]:
        def shuffled(part: str) -> tuple[TensorDataset, Tensor]:
            examples = TensorDataset(*self.examples(part))
            return examples, torch.randperm(len(examples), generator=torch.Generator().manual_seed(seed))

        known, order = shuffled("train")
        unseen, test_order = shuffled("test")
        return (
            TensorDataset(*known[order[_VALIDATION_EXAMPLES:][: self.most_training_examples]]),
            TensorDataset(*known[order[:_VALIDATION_EXAMPLES]]),
            TensorDataset(*unseen[test_order[:_TEST_EXAMPLES]]),
        )


def tasks(data: Path) -> dict[str, FineTuning]:
    minilm = partial(SentenceClassifier, lora=False)
    return {
        "MiniLM": FineTuning(partial(minilm, 77), 1e-4, partial(questions, data)),
        "MiniLM-LoRA": FineTuning(partial(SentenceClassifier, 77, lora=True), 1e-3, partial(questions, data)),
        "ResNet-18": FineTuning(partial(ResNet18, 10), 1e-3, partial(pictures, data)),
        "MiniLM-short": FineTuning(  # three epochs
            partial(minilm, 2), 5e-5, partial(sentences, data), steps=60, most_training_examples=320
        ),
    }


def fine_tunes(data: Path) -> list[Case]:
    return [_case(name, task) for name, task in tasks(located(data)).items()]


def _case(name: str, task: FineTuning) -> Case:
    path = FOLDER / "fine_tunes.json"
    baselines = {PLAIN: Baseline(path, f"{name}, {PLAIN}", task.fit)}
    for factor in _GRID:
        label = f"rate-x{factor:g}"
        baselines[label] = Baseline(path, f"{name}, {label}", replace(task, rate=factor * task.rate).fit, costly=True)
    return Case(name, "customary", task.fit, baselines, {ONLINE: with_callback(task.fit, Online)})


@torch.no_grad()
def _loss_and_error(net: nn.Module, examples: TensorDataset) -> tuple[float, float]:
    inputs, labels = examples.tensors
    logits = torch.cat([net.eval()(batch) for batch in inputs.split(100)])
    return float(F.cross_entropy(logits, labels)), float((logits.argmax(1) != labels).float().mean())
