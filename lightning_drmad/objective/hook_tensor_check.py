"""Notices a tensor that training changes outside the optimizer and that validation reads, such as class centroids."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn
from torchmetrics import Metric

from lightning_drmad.adapter.fit import Fit
from lightning_drmad.adapter.validation import acting_callbacks
from lightning_drmad.autodiff.running_statistics import tracking_layers
from lightning_drmad.objective.validation_objective import Objective
from lightning_drmad.tensors import checksums, is_plain, random_direction


def _places(fit: Fit) -> dict[str, tuple[Any, str]]:
    """torch's own layers are left out: their statistics are followed. So are single numbers, which are schedules."""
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
    tensors = {path: holder[name] for path, (holder, name) in _places(fit).items()}
    return {path: (tensor.shape, checksums([tensor])[0]) for path, tensor in tensors.items()}


class HookTensors:
    def __init__(self, objective: Objective) -> None:
        fit = objective.validator.sandbox.fit
        self._at_first = objective.sample(lambda _: _contents(fit)) | _contents(fit)  # with what validation caches

    def warnings(self, objective: Objective) -> list[str]:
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
                for path, slope in zip(changed, objective.sample_gradient(anchors))
                if slope is not None and slope != 0
            ]
        except RuntimeError:  # it went into an argument that has no derivative
            read = changed
        finally:
            for path, tensor in zip(changed, originals):
                places[path][0][places[path][1]] = tensor
        return [
            f"Validation reads {', '.join(read)}, which training changed. If that is computed from the weights, the "
            "path through it is not followed. Compute it in on_validation_start, where it is."
        ][: len(read)]
