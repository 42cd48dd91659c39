"""The kind of hyperparameter that gives each training example, or each group of them, a weight in the loss."""

from __future__ import annotations

import math
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor, nn

from lightning_drmad.base.errors import DrMADError
from lightning_drmad.kinds.kind import Layout, OnExamples, Pace
from lightning_drmad.kinds.loss_weighting import Probing, Scoring, Weighting

#: For each model, the names whose weights its step has been seen to read. It outlasts each fit, and every sandbox.
_READ: WeakKeyDictionary[nn.Module, set[str]] = WeakKeyDictionary()


class ExampleWeights(OnExamples):
    """A weight between 0 and 1, `sigmoid(θ)`, for each training example or each group of them.

    Choose it to find and play down mislabelled or harmful examples, given validation data that you trust. It needs a
    single training DataLoader over a map-style dataset. Afterwards, `result.examples()` lists the weights.

    It needs no edit to the model. Each sum or mean over the examples in the loss becomes a weighted one, with the
    weights divided by their mean, so that they never act as a lower learning rate. A loss that couples the examples,
    such as a contrastive one, is refused. A step may instead read the batch's weights from `self.hyper[name]` and apply
    them itself. It then gets them undivided.

    Args:
        init: The weight that every example starts with, strictly between 0 and 1.
        groups: A label for each training example, such as its source or annotator: a list, array, tensor or pandas
            column. There is then one value for each label, in sorted order.
        apply: With False, `Online` finds the weights but training does not use them.

    Example:
        >>> from lightning.pytorch import Trainer
        >>> from lightning_drmad import ExampleWeights, Online
        >>> from lightning_drmad.recipes.toy import ToyData, ToyModel
        >>> online = Online({"rows": ExampleWeights()})
        >>> trainer = Trainer(max_steps=100, callbacks=[online], logger=False, enable_checkpointing=False)
        >>> trainer.fit(ToyModel(), ToyData())
        >>> list(online.result.examples())
        ['index', 'weight', 'rank', 'scored']
    """

    pace = Pace(1.0, shared_scale=True)
    read_by_model = True
    unit = "weight"

    def __init__(self, *, init: float = 0.5, groups: Any = None, apply: bool = True) -> None:
        if not 0 < init < 1:
            raise DrMADError(f"An example's weight lies strictly between 0 and 1; got init={init!r}.")
        self.init = init
        self._members: Tensor | None
        self._labels, self._members = ([], None) if groups is None else _numbered(groups)
        if self._members is not None:  # the defaults stay out of the repr, which saved jobs compare
            self.groups = f"{len(self._labels)} labels, checksum {zlib.crc32(self._members.numpy().tobytes())}"
            self._shares = self._members.bincount() / len(self._members)
        if not apply:
            self.apply = False
        self._last_mean: tuple[Any, Tensor, bool] | None = None

    @property
    def members(self) -> Tensor | None:  # type: ignore[override]
        return self._members

    @property
    def _start(self) -> float:
        return math.log(self.init / (1 - self.init))

    @classmethod
    def in_unit(cls, value: Tensor) -> Tensor:
        return value.sigmoid()

    def bound_to(self, module: nn.Module) -> ExampleWeights:
        return self._copy_with(_last_mean=None)

    def initial_values(self, name: str, layout: Layout) -> dict[str, Tensor]:
        count = layout.examples()
        if count is None:
            raise DrMADError(
                "ExampleWeights must know which examples each batch holds. Train from one DataLoader that batches "
                "a map-style dataset, not from several loaders or an iterable dataset."
            )
        if self._members is not None and len(self._members) != count:
            raise DrMADError(
                f"The groups of {name!r} have {len(self._members):,} labels, but the training set has {count:,} "
                "examples. Give one label for each example, in the order of the dataset."
            )
        return {name: torch.full((len(self._labels) or count,), self._start, dtype=torch.float64)}

    def settings(self, name: str, values: Mapping[str, Tensor], layout: Layout) -> dict[str, float]:
        weights = values[name].detach().sigmoid().tolist() if self._labels else []
        return {f"{name}/{label}": weight for label, weight in zip(self._labels, weights)}

    def of_batch(self, value: Tensor, indices: Sequence[int]) -> Tensor:
        positions = torch.tensor(indices) % len(value) if self._members is None else self._members[list(indices)]
        # A sparse gradient keeps each reverse step's cost independent of the number of examples. MPS has none.
        chosen = torch.gather(value, 0, positions.to(value.device), sparse_grad=value.is_cpu and self._members is None)
        return (chosen if self.apply else chosen - chosen.detach() + self._start).sigmoid()

    def _mean(self, value: Tensor) -> tuple[Tensor, bool]:
        """The mean weight over the training set, and whether all the weights are equal."""
        version = value.data_ptr(), value._version
        if not value.requires_grad and self._last_mean and self._last_mean[0] == version:
            return self._last_mean[1:]
        weights = (value if self.apply else torch.full_like(value, self._start)).sigmoid()
        mean = weights.mean() if self._members is None else weights @ self._shares.to(weights)
        if value.requires_grad:
            return mean, False
        self._last_mean = version, mean, bool(weights.min() == weights.max())
        return self._last_mean[1:]

    def catches_losses(self, module: nn.Module, name: str) -> bool:
        return name not in _READ.get(module, ())

    def applied(
        self, name: str, value: Tensor, weights: Tensor, module: nn.Module, batch: Any
    ) -> AbstractContextManager[Any]:
        if not self.catches_losses(module, name):
            return self._offered(name, weights, module, None)
        mean, are_equal = self._mean(value)
        changes_nothing = are_equal and not weights.requires_grad
        return self._offered(
            name, weights, module, None if changes_nothing else lambda read: Weighting(batch, weights / mean, read)
        )

    def scoring(self, name: str, weights: Tensor, module: nn.Module, batch: Any) -> AbstractContextManager[Any]:
        return self._offered(name, weights, module, lambda read: Scoring(batch, weights, read))

    def probing(self, name: str, weights: Tensor, module: nn.Module, batch: Any) -> AbstractContextManager[Probing]:
        return self._offered(name, weights, module, lambda read: Probing(batch, weights, read))

    @contextmanager
    def _offered(
        self, name: str, weights: Tensor, module: nn.Module, new_mode: Callable[[Callable[[], bool]], Any] | None
    ) -> Iterator[Any]:
        """A context in which the step may read its weights. Until it does, the mode applies them."""
        hyper, read = vars(module)["hyper"], _READ.setdefault(module, set())
        with ExitStack() as undo:
            undo.enter_context(hyper.offering(name, weights, read))
            if (mode := new_mode and new_mode(lambda: name in read)) is not None:
                undo.enter_context(torch.compiler.set_stance("force_eager"))  # the mode must see every operation
                undo.enter_context(mode)
            yield mode


def _numbered(groups: Any) -> tuple[list[Any], Tensor]:
    """The distinct labels in sorted order, and the number of each example's label among those."""
    if isinstance(groups, str | Mapping) or not hasattr(groups, "__len__") or getattr(groups, "ndim", 1) != 1:
        raise DrMADError(f"groups must be a list or column with one label for each example; got {groups!r:.60}.")
    given = groups.tolist() if hasattr(groups, "tolist") else list(groups)
    given = [label.item() if isinstance(label, Tensor | np.generic) else label for label in given]
    for index, label in enumerate(given):
        if label is None or str(label) in ("<NA>", "NaT") or label != label:
            raise DrMADError(f"Example {index} has no label in groups ({label}). Give it one, such as 'unknown'.")
    try:
        labels = sorted(set(given))
    except TypeError as error:
        raise DrMADError(
            f"The labels in groups cannot be sorted ({error}). Make them all text or all numbers."
        ) from None
    if len(labels) < 2:
        raise DrMADError(f"groups needs at least two different labels to weigh against each other; got {labels}.")
    numbers = {label: number for number, label in enumerate(labels)}
    return labels, torch.tensor([numbers[label] for label in given], device="cpu")
