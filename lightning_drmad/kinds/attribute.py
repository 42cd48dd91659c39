"""The kind of hyperparameter that tunes any number on the model, found by its path."""

from __future__ import annotations

import difflib
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from numbers import Real
from typing import Any

import torch
from torch import Tensor, nn

from lightning_drmad.base.errors import DrMADError, DrMADWarning
from lightning_drmad.kinds.kind import (
    Bounds,
    Layout,
    OnStep,
    Pace,
    checked_bounds,
    is_rounding_of,
    log_bounds,
    number_in,
)

_LOG_PACE = 0.5
_LINEAR_PACE = 0.05  # of the width of the bounds, or else of the starting number's size, or else of 1


class Attribute(OnStep):
    """A number that the training step reads from the model, such as a loss weight or a noise level.

    It needs no edit to the model. The tuned number is put in place for each training step, and taken away again, so
    validation and the finished model have your own. The step may do anything with it, such as pass it to `math`,
    because its derivative comes from running the step twice with slightly different numbers.

    It starts at the model's own number. If that is positive, θ is its logarithm, and otherwise the number itself.

    Args:
        path: Where the number is, from the model, such as "hparams.kl_weight". Keys of dicts and positions in lists are
            written in the same way: "weights.0".
        bounds: The lowest and highest number that tuning may reach, with None for no limit. A number that starts at
            zero stays at or above zero, unless you give a lower bound.

    Example:
        >>> from lightning.pytorch import Trainer
        >>> from lightning_drmad import Attribute, Online
        >>> from lightning_drmad.recipes.toy import ToyData, ToyModel
        >>> class Damped(ToyModel):
        ...     damping = 0.1
        ...     def training_step(self, batch, batch_idx):
        ...         return super().training_step(batch, batch_idx) + self.damping * self.net(batch[0]).square().mean()
        >>> online = Online({"damping": Attribute("damping")})
        >>> trainer = Trainer(max_steps=40, callbacks=[online], logger=False, enable_checkpointing=False)
        >>> trainer.fit(Damped(), ToyData())
        >>> list(online.result.settings)
        ['damping']
    """

    by_differences = warm_starts = drawn_back = may_scale_loss = True
    follows_autograd = False

    def __init__(self, path: str, *, bounds: Bounds = (None, None)) -> None:
        if not isinstance(path, str) or not all(path.split(".")):
            raise DrMADError(f"An Attribute takes a path from the model, such as 'hparams.kl_weight'; got {path!r}.")
        self.path, self.limits = path, checked_bounds(bounds)
        self._own = math.nan  # the model's own number, once bound

    def bound_to(self, module: nn.Module) -> Attribute:
        own, (lower, upper) = _checked_number(_Place(module, self.path).read(), self.path), self.limits
        if (lower is not None and own < lower) or (upper is not None and own > upper):
            raise DrMADError(f"The model's {self.path} is {own}, outside the bounds {self.limits}. Widen them.")
        if own > 0:
            return self._copy_with(_own=own, bounds=log_bounds((max(lower or 0, 0), upper)), pace=Pace(_LOG_PACE))
        lower = 0.0 if lower is None and own == 0 else lower
        size = (abs(own) or 1.0) if lower is None or upper is None else upper - lower
        return self._copy_with(_own=own, bounds=(lower, upper), pace=Pace(_LINEAR_PACE * size))

    @property
    def stride(self) -> float:  # type: ignore[override]
        return 2 * self.pace.lr

    @property
    def _start(self) -> float:
        return math.log(self._own) if self._own > 0 else self._own

    def initial_values(self, name: str, layout: Layout) -> dict[str, Tensor]:
        return {name: torch.tensor(self._start, dtype=torch.float64)}

    def _number(self, value: Tensor) -> float:
        if is_rounding_of(theta := number_in(value), self._start):
            return self._own
        return math.exp(theta) if self._own > 0 else theta

    def settings(self, name: str, values: Mapping[str, Tensor], layout: Layout) -> dict[str, float]:
        return {name: self._number(values[name])}

    @contextmanager
    def applied(self, name: str, values: Mapping[str, Tensor], module: nn.Module) -> Iterator[None]:
        place = _Place(module, self.path)
        own = place.read()
        if not (isinstance(own, Real | Tensor) and float(own) == self._own):
            self._warn_of_overwriting(name)
            yield
            return
        number = self._number(values[name])
        tuned = torch.full_like(own, number) if isinstance(own, Tensor) else number
        place.write(tuned)
        try:
            yield
        finally:
            if place.read() is tuned or (isinstance(tuned, float) and place.read() == tuned):
                place.write(own)
            else:
                self._warn_of_overwriting(name)

    def _warn_of_overwriting(self, name: str) -> None:
        warnings.warn(
            f"Something else overwrites {self.path} during training, so {name!r} is left to it and is not tuned. To "
            "tune a scheduled number, declare the one that the schedule multiplies.",
            DrMADWarning,
            stacklevel=1,
        )

    def advice_if_unused(self, name: str) -> str:
        return (
            f"The training step never reads {self.path}, or it is overwritten first. If the model copied the number "
            "when it was built, give the path of the copy."
        )


class _Place:
    """The attribute, key or position at the end of a path."""

    def __init__(self, module: nn.Module, path: str) -> None:
        found: Any = module
        try:
            for name in path.split("."):
                self._holder, self._name, self._key = found, name, _key_in(found, name)
                found = self.read()
        except (AttributeError, LookupError, ValueError):
            raise DrMADError(_not_found(module, path)) from None

    def read(self) -> Any:
        return getattr(self._holder, self._name) if self._key is None else self._holder[self._key]

    def write(self, number: Any) -> None:
        holder, name = self._holder, self._name
        try:
            if self._key is None:
                setattr(holder, name, number)
            else:
                holder[self._key] = number
        except (AttributeError, TypeError) as error:
            raise DrMADError(
                f"{name!r} of a {type(holder).__name__} cannot be changed ({error}), so it cannot be tuned. Keep the "
                "number in an attribute of the model, a list or a dict."
            ) from error


def _key_in(holder: Any, name: str) -> str | int | None:
    """The key or position that `name` stands for, or None if it is an attribute."""
    if isinstance(holder, Mapping):
        return int(name) if name.isdigit() and name not in holder else name
    return int(name) if name.isdigit() and isinstance(holder, Sequence) else None


def _is_number(item: Any) -> bool:
    if isinstance(item, Tensor):
        return item.numel() == 1 and item.is_floating_point() and not item.requires_grad
    return isinstance(item, Real) and not isinstance(item, bool)


def _checked_number(item: Any, path: str) -> float:
    if not _is_number(item) or not math.isfinite(item):
        found = "a trained parameter" if isinstance(item, nn.Parameter) else f"{item!r:.60}"
        raise DrMADError(f"An Attribute tunes one finite number, but the model's {path} is {found}. Name a number.")
    return float(item)


def _not_found(module: nn.Module, path: str) -> str:
    """The message for a wrong path, with the most similar paths that lead to a number."""
    known = list(_paths_of_numbers(module))
    same_end = [each for each in known if each.rpartition(".")[2] == path.rpartition(".")[2]]
    near = list(dict.fromkeys(same_end + difflib.get_close_matches(path, known, cutoff=0.5)))[:3]
    remedy = f"Did you mean {' or '.join(map(repr, near))}?" if near else "Give the path from the model to a number."
    return f"The model has no {path!r}. {remedy}"


def _paths_of_numbers(module: nn.Module) -> Iterator[str]:
    for prefix, part in module.named_modules():
        members = vars(type(part)) | vars(part) | {"hparams": getattr(part, "hparams", None)}
        for name, member in members.items():
            path = f"{prefix}.{name}".lstrip(".")
            if name.startswith("_"):
                continue
            if _is_number(member):
                yield path
            elif isinstance(member, Mapping):
                yield from (f"{path}.{key}" for key in member if _is_number(member[key]))
