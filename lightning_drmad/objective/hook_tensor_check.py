"""Warns if validation reads a tensor that training changes outside the optimizer, such as class centroids.

If that tensor is computed from the weights, the hypergradient misses the path through it.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn
from torchmetrics import Metric

from lightning_drmad.adapter.fit import Fit
from lightning_drmad.adapter.validation import acting_callbacks
from lightning_drmad.autodiff.running_statistics import tracking_layers
from lightning_drmad.base.tensors import checksums, is_plain, random_direction
from lightning_drmad.objective.validation_objective import Objective


def _places(fit: Fit) -> dict[str, tuple[Any, str]]:
    """By name, the dict and key of each floating-point tensor, other than a parameter, on the model or a callback.

    Metrics are left out, and so are torch's own layers, whose statistics are followed. So are single numbers, which are
    taken to be schedules.
    """
    holders: list[tuple[str, Any]] = [(type(each).__name__, vars(each)) for each in acting_callbacks(fit)]
    followed = tracking_layers(fit.module)
    for path, layer in fit.module.named_modules():
        if not (isinstance(layer, Metric) or layer in followed or type(layer).__module__.startswith("torch.nn")):
            holders += [(path, vars(layer)), (path, layer._buffers)]
    return {
        f"{path}.{name}".lstrip("."): (holder, name)
        for path, holder in holders
        for name, item in holder.items()
        if isinstance(item, Tensor) and not isinstance(item, nn.Parameter) and not nn.parameter.is_lazy(item)
        if item.is_floating_point() and item.numel() > 1 and is_plain(item)
    }


def _contents(fit: Fit) -> dict[str, tuple[torch.Size, float]]:
    """By name, the shape and checksum of each of those tensors."""
    tensors = {path: holder[name] for path, (holder, name) in _places(fit).items()}
    return {path: (tensor.shape, checksums([tensor])[0]) for path, tensor in tensors.items()}


class HookTensors:
    """Checksums of the tensors that the model and its callbacks hold early in a fit, to compare with later."""

    def __init__(self, objective: Objective) -> None:
        fit = objective.validator.sandbox.fit
        self._at_first = objective.sample(lambda _: _contents(fit)) | _contents(fit)  # with what validation caches

    def warnings(self, objective: Objective) -> list[str]:
        """One warning if the monitored value depends on tensors that are new or have changed; otherwise none."""
        fit = objective.validator.sandbox.fit
        places = _places(fit)
        # A tensor that has changed its shape is a cache that has grown.
        changed = [
            path
            for path, (shape, checksum) in _contents(fit).items()
            if (first := self._at_first.get(path, (shape, None)))[0] == shape and first[1] != checksum
        ]
        if not changed:
            return []
        originals = [places[path][0][places[path][1]] for path in changed]
        anchors = [tensor.new_zeros((), requires_grad=True) for tensor in originals]
        try:
            for path, tensor, anchor, noise in zip(changed, originals, anchors, random_direction(originals, seed=0)):
                places[path][0][places[path][1]] = tensor.detach() + anchor * noise
            read = [
                path
                for path, gradient in zip(changed, objective.sample_gradient(anchors))
                if gradient is not None and gradient != 0
            ]
        except RuntimeError:  # it went into an argument that has no derivative
            read = changed
        finally:
            for path, tensor in zip(changed, originals):
                places[path][0][places[path][1]] = tensor
        return [
            f"Validation reads {', '.join(read)}, which training changed. If that is computed from the weights, the "
            "hypergradient misses its effect. Compute it in on_validation_start, which is differentiated."
        ][: len(read)]
