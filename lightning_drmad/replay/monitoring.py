"""Runs one validation step with a graph, and finds the monitored value in what it logs or returns."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torchmetrics import MeanMetric

from lightning_drmad.adapter.steps import Steps, loss_in
from lightning_drmad.errors import DrMADError
from lightning_drmad.replay.sandbox import Logged, Sandbox

DEFAULT_MONITOR = "val_loss"


class Reading(NamedTuple):
    value: Tensor
    size: int | None  # its weight in the mean, or None if the batches are summed
    named: bool  # False for a loss that was only returned


class _AsIfWithoutGrad(TorchFunctionMode):
    """Validation steps are written for `no_grad`, where `.numpy()` is allowed.

    Any mode also turns off the transformer's fast path, which treats padding differently and has no derivative.
    """

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        if func is Tensor.numpy or func is Tensor.__array__:
            args = (args[0].detach(), *args[1:])
        return func(*args, **(kwargs or {}))


def _safe_from_overwriting(saved: Tensor) -> Tensor:
    """So is changing a result in place, after the loss has used it."""
    return saved if isinstance(saved if saved._base is None else saved._base, nn.Parameter) else saved.detach().clone()


class Monitor:
    def __init__(self, sandbox: Sandbox, name: str, *, several_loaders: bool) -> None:
        self._sandbox, self.name, self._several_loaders = sandbox, name, several_loaders
        self._names_seen: set[str] = set()

    def read(self, batch: Any, batch_idx: int, loader_index: int) -> Reading | None:
        steps = self._sandbox.steps
        batch = steps.transfer(batch, loader_index)
        with (
            self._sandbox.listening() as logged,
            steps.precision(autocast=False),
            _AsIfWithoutGrad(),
            torch.autograd.graph.saved_tensors_hooks(_safe_from_overwriting, lambda saved: saved),
        ):
            output = steps.validation_output(batch, batch_idx, loader_index if self._several_loaders else None)

        self._names_seen |= {entry.name for entry in logged} | set(output if isinstance(output, Mapping) else ())
        name, _, only = self.name.partition("/dataloader_idx_")
        if only and only != str(loader_index):
            return None
        entry = next((entry for entry in logged if name in (entry.name, f"{entry.name}_epoch")), None)
        value = output.get(name) if isinstance(output, Mapping) else None
        named = entry is not None or value is not None
        if value is None and (named or name in (DEFAULT_MONITOR, "loss")):
            value = loss_in(output)
        if entry is not None:
            value = _with_graph(entry.value, value)
        elif value is None or (isinstance(value, Tensor) and value.numel() != 1):
            return None
        if torch.is_grad_enabled() and not (isinstance(value, Tensor) and value.requires_grad):
            raise self.no_graph()
        return Reading(torch.as_tensor(value).reshape(()), _weight(entry, batch, steps), named)

    def missing(self) -> DrMADError:
        return DrMADError(
            f"validation_step neither logs nor returns the monitored value {self.name!r} as one number (it gives "
            f"{sorted(map(str, self._names_seen)) or 'no named value'}). Set monitor= to the name of a loss that it "
            "logs; a value logged only at the end of the epoch cannot be differentiated."
        )

    def no_graph(self) -> DrMADError:
        return DrMADError(
            f"The monitored value {self.name!r} has no graph that leads to the trained weights, so it has no "
            "gradient. Monitor a differentiable loss, not an accuracy, and not under torch.no_grad(). If you log its "
            ".item(), its .detach() or a Metric that averages it, also return the loss from validation_step."
        )


def _with_graph(logged: Any, returned: Any) -> Any:
    """For `self.log(name, loss.item()); return loss`, the returned twin of the logged number."""
    if isinstance(logged, Tensor) and logged.requires_grad:
        return logged
    number = logged._forward_cache if isinstance(logged, MeanMetric) else logged
    if isinstance(number, Tensor | float) and isinstance(returned, Tensor) and returned.numel() == 1:
        twin = returned.detach().float()
        if torch.allclose(torch.as_tensor(number).detach().to(twin), twin, rtol=1e-6, atol=0, equal_nan=True):
            return returned
    return logged


def _weight(entry: Logged | None, batch: Any, steps: Steps) -> int | None:
    if entry is not None and isinstance(entry.value, MeanMetric):
        return 1
    options = entry.options if entry else {}
    reduction = options.get("reduce_fx", "mean")
    reduction = getattr(reduction, "__name__", reduction)
    if reduction == "sum":
        return None
    if reduction not in ("mean", "avg"):
        raise DrMADError(f"The monitored value is reduced by {reduction}. Log it with reduce_fx='mean' or 'sum'.")
    return options.get("batch_size") or steps.batch_size(batch)
