"""The kind of hyperparameter that gives each training example its own weight in the loss."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from lightning_drmad.errors import DrMADError
from lightning_drmad.hyperparameters.kind import Layout, OnExamples, Pace, Ranking


class ExampleWeights(OnExamples):
    """A weight between 0 and 1, `sigmoid(θ)`, for each training example.

    Choose it to find and play down mislabelled or harmful examples, given validation data that you trust. Inside
    `training_step`, `self.hyper[name]` holds the weights of the batch's examples, and the step must multiply its
    unreduced loss by them. A step that reorders its batch must reorder the weights too.

    It costs more than a penalty, because `Shortcut` then reverses every training step by default. It needs a single
    training DataLoader over a map-style dataset.

    Args:
        init: The weight that every example starts with, strictly between 0 and 1.

    Example:
        >>> from lightning.pytorch import Trainer
        >>> from lightning_drmad import DrMAD, ExampleWeights
        >>> from lightning_drmad.recipes.toy import ToyData, ToyModel
        >>> class Weighted(ToyModel):
        ...     def training_step(self, batch, batch_idx):
        ...         losses = (self.net(batch[0]) - batch[1]).square()
        ...         return (self.hyper["rows"] * losses).mean()
        >>> drmad = DrMAD({"rows": ExampleWeights()})
        >>> Trainer(max_steps=8, callbacks=[drmad], logger=False, enable_checkpointing=False).fit(Weighted(), ToyData())
        >>> drmad.hypergradients["rows"].shape
        torch.Size([64])
    """

    pace = Pace(1.0, shared_scale=True)
    read_by_model = True

    def __init__(self, *, init: float = 0.5) -> None:
        if not 0 < init < 1:
            raise DrMADError(f"An example's weight lies strictly between 0 and 1; got init={init!r}.")
        self.init = init

    def initial_values(self, name: str, layout: Layout) -> dict[str, Tensor]:
        count = layout.examples()
        if count is None:
            raise DrMADError(
                "ExampleWeights must know which examples each batch holds. Train from one DataLoader that batches "
                "a map-style dataset, not from several loaders or an iterable dataset."
            )
        return {name: torch.full((count,), math.log(self.init / (1 - self.init)), dtype=torch.float64)}

    def of_batch(self, value: Tensor, indices: Sequence[int]) -> Tensor:
        positions = torch.tensor(indices, device=value.device) % len(value)
        # A sparse gradient keeps each reverse step's cost independent of the number of examples. MPS has none.
        return torch.gather(value, 0, positions, sparse_grad=value.is_cpu).sigmoid()

    @contextmanager
    def applied(self, name: str, weights: Tensor, module: nn.Module) -> Iterator[None]:
        hyper = vars(module)["hyper"]
        hyper[name] = weights
        try:
            yield
        finally:
            hyper.pop(name, None)

    @classmethod
    def rankings(cls, value: Tensor) -> list[Ranking]:
        return [Ranking("Most suspect examples", "example", "weight", value.sigmoid(), descending=False)]
