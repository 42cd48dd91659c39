"""Weighs the examples in a loss that the step has already averaged, by catching the sums and means over them."""

from __future__ import annotations

import traceback
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.overrides import TorchFunctionMode

from lightning_drmad.base.errors import DrMADError
from lightning_drmad.kinds.row_tracking import Notes, Rows, RowTracker, reduced_axes, tensors_among

Function = Callable[..., Any]
_SUMS = ("sum", "mean", "nansum", "nanmean")
_DETACHING = ("detach", "data")
_LIBRARIES = tuple(str(Path(path).parent) for path in (torch.__file__, Path(__file__).parent))


class Weighting(TorchFunctionMode):
    """A context in which each differentiable sum or mean over the examples of `batch` is a weighted one.

    That covers torch's losses too. Denominators stay as they are, so a weight of 1 changes nothing. `stands_back` says
    when the step has taken the weights into its own hands.
    """

    def __init__(self, batch: Any, weights: Tensor, stands_back: Callable[[], bool]) -> None:
        super().__init__()
        self.rows, self._weights, self._stands_back = RowTracker(batch, len(weights)), weights, stands_back
        # A replay may keep the graph through `.detach()`. Training would not weigh such a tensor, so nor must a replay.
        self._detached = Notes[bool]()

    def __torch_function__(
        self, func: Function, types: Any, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        name = getattr(getattr(func, "__self__", None), "__name__", name) if name == "__get__" else name
        if self._stands_back():
            return func(*args, **kwargs)
        output = self._call(name, func, args, kwargs)
        if isinstance(output, Tensor | tuple | list):
            with torch._C.DisableTorchFunction():
                self._follow(name, args, kwargs, output)
        return output

    def _follow(self, name: str, args: Sequence[Any], kwargs: dict[str, Any], output: Any) -> None:
        self.rows.follow(name, args, kwargs, output)
        cuts = name in _DETACHING or not torch.is_grad_enabled()
        if cuts or (self._detached and not self.is_trained([*args, *kwargs.values()])):
            for result in tensors_among([output]):
                if result.requires_grad and not any(result is each for each in args):
                    self._detached[result] = True

    def is_trained(self, items: Sequence[Any]) -> bool:
        """Whether training's gradient flows through any of these tensors."""
        return any(x.requires_grad and not self._detached.get(x) for x in tensors_among(items))

    def _call(self, name: str, func: Function, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        is_loss = kwargs.get("reduction", "none") != "none" and getattr(func, "__module__", "") == F.__name__
        if (is_loss or name in _SUMS) and torch.is_grad_enabled() and self.is_trained(args):
            if is_loss:
                return self._weighted_loss(name, func, args, kwargs)
            if (rows := self.rows.of(args[0])) and rows.axis in reduced_axes(args[0], args, kwargs):
                return func(self._weighted(name, args[0], rows), *args[1:], **kwargs)
        return func(*args, **kwargs)

    def _weighted(self, name: str, losses: Tensor, rows: Rows) -> Tensor:
        weights = rows.spread(self._weights, losses)
        return losses * weights.to(losses.device, torch.promote_types(losses.dtype, torch.float32))

    def _weighted_loss(self, name: str, func: Function, args: Sequence[Any], kwargs: dict[str, Any]) -> Tensor:
        each = func(*args, **kwargs | {"reduction": "none"})
        with torch._C.DisableTorchFunction():
            if func is F.ctc_loss:
                self.rows.follow(name, [args[3], args[1]], {}, each)
            self.rows.follow(name, args[::-1], {}, each)  # the targets are the fewer steps from the batch
        if (rows := self.rows.of(each)) is None or kwargs.get("size_average") is not None:
            return func(*args, **kwargs)
        weighted = self._weighted(name, each, rows)
        if kwargs["reduction"] == "sum":
            return weighted.sum()
        if func is F.ctc_loss:
            return (weighted / torch.as_tensor(args[3]).to(weighted).clamp(min=1)).mean()
        return weighted.sum() / _denominator(func, args, kwargs, each)


def _denominator(func: Function, args: Sequence[Any], kwargs: dict[str, Any], each: Tensor) -> Tensor | int:
    """What one of torch's losses divides its sum by, to take its mean."""
    weight = kwargs.get("weight")
    if func in (F.cross_entropy, F.nll_loss) and not args[1].is_floating_point():
        counts = args[1] != kwargs["ignore_index"]
        return counts.sum() if weight is None else (weight[args[1] * counts] * counts).sum()
    if func in (F.mse_loss, F.l1_loss) and weight is not None:
        return weight.sum()
    return len(args[0]) if kwargs["reduction"] == "batchmean" else each.numel()


class Scoring(Weighting):
    """A `Weighting` under which the loss's derivative by a weight is in proportion to that example's mean loss.

    An example with more tokens would otherwise seem to fit worse.
    """

    def _weighted(self, name: str, losses: Tensor, rows: Rows) -> Tensor:
        counted = (losses != 0).movedim(rows.axis, 0).reshape(len(rows.owners), -1).sum(1).cpu()
        counts = counted.new_zeros(len(self._weights)).index_add(0, rows.owners, counted).clamp(min=1).to(self._weights)
        return super()._weighted(name, losses, rows) * rows.spread(counts.mean() / counts, losses)


class Probing(Weighting):
    """A `Weighting` that can tell afterwards whether a weight of zero removed its example from the gradient.

    Batch normalisation ties the examples together too, but does no harm, so it is left out here.
    """

    def __init__(self, batch: Any, weights: Tensor, stands_back: Callable[[], bool]) -> None:
        super().__init__(batch, weights, stands_back)
        self._entries: list[tuple[Tensor, Rows]] = []  # where the gradient reaches the examples
        self._reductions: list[str] = []

    def _call(self, name: str, func: Function, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        return args[0].clone() if func is F.batch_norm else super()._call(name, func, args, kwargs)

    def _follow(self, name: str, args: Sequence[Any], kwargs: dict[str, Any], output: Any) -> None:
        super()._follow(name, args, kwargs, output)
        if not self.is_trained([x for x in tensors_among([*args, *kwargs.values()]) if self.rows.of(x)]):
            self._entries += [(x, rows) for x in tensors_among([output]) if (rows := self.rows.of(x)) and x.grad_fn]

    def _weighted(self, name: str, losses: Tensor, rows: Rows) -> Tensor:
        frame = next(f for f in reversed(traceback.extract_stack()) if not f.filename.startswith(_LIBRARIES))
        self._reductions.append(f"{name} in {Path(frame.filename).name}, line {frame.lineno}")
        return super()._weighted(name, losses, rows)

    def verify(self, name: str, loss: Tensor) -> None:
        """Raise `DrMADError` if the examples of weight zero still have a part in the gradient of `loss`."""
        remedy = f"Multiply one loss for each example by self.hyper[{name!r}] in the step, or remove the declaration."
        if not self._reductions:
            raise DrMADError(f"{name!r} found no sum or mean over the batch's examples in the training loss. {remedy}")
        entries = [tensor for tensor, _ in self._entries]
        gradients = torch.autograd.grad(loss, entries, allow_unused=True) if entries else ()
        for gradient, (_, rows) in zip(gradients, self._entries):
            if gradient is not None and gradient.numel():
                left = gradient.abs() * rows.spread(self._weights == 0, gradient).to(gradient.device)
                if left.max() > 1e-5 * gradient.abs().max():
                    raise DrMADError(
                        f"The training loss ({'; '.join(dict.fromkeys(self._reductions))}) couples the examples of a "
                        f"batch, as a contrastive loss or mixup does, or has a term that is not a sum or mean over "
                        f"them. A weight of zero in {name!r} would not remove its example. {remedy}"
                    )
