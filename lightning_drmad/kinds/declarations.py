"""The hyperparameters that a user has declared: checking them, sorting them by where they act, and their values."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import TypeVar

from torch import Tensor, nn

from lightning_drmad.base.errors import DrMADError
from lightning_drmad.kinds.free import Hyper
from lightning_drmad.kinds.kind import Bounds, Hyperparameter, InLoss, Layout, OnExamples, OnOptimizer, OnStep
from lightning_drmad.kinds.penalties import Penalty
from lightning_drmad.kinds.weight_maps import WeightMap

Kind = TypeVar("Kind", bound=Hyperparameter)


class Declarations(dict[str, Hyperparameter]):
    """The declared hyperparameters by name. Each property selects those that act in one place."""

    def _of(self, base: type[Kind]) -> dict[str, Kind]:
        return {name: kind for name, kind in self.items() if isinstance(kind, base)}

    @property
    def penalties(self) -> dict[str, Penalty]:
        return self._of(Penalty)

    @property
    def weight_maps(self) -> dict[str, WeightMap]:
        return self._of(WeightMap)

    @property
    def on_step(self) -> dict[str, OnStep]:
        return self._of(OnStep)

    @property
    def on_optimizer(self) -> dict[str, OnOptimizer]:
        return self._of(OnOptimizer)

    @property
    def on_examples(self) -> dict[str, OnExamples]:
        return self._of(OnExamples)

    @property
    def on_single_examples(self) -> list[str]:
        """The names of the declarations that have a value for each example."""
        return [name for name, kind in self.on_examples.items() if kind.members is None]

    @property
    def in_loss(self) -> dict[str, InLoss]:
        """The declarations that autograd differentiates: those on the step and those on the examples."""
        return self._of(InLoss)

    @property
    def in_hyper(self) -> dict[str, OnStep]:
        """The declarations whose values stay in the model's `self.hyper` between steps."""
        return {name: kind for name, kind in self.on_step.items() if kind.read_by_model}

    @property
    def tuned_settings(self) -> list[str]:
        """The names of the optimizer's settings that a declaration multiplies, such as "lr"."""
        return sorted({kind.setting for kind in self.on_optimizer.values()})

    def multiplying(self, setting: str) -> dict[str, OnOptimizer]:
        """The declarations that multiply this setting of the optimizer."""
        return {name: kind for name, kind in self.on_optimizer.items() if kind.setting == setting}

    def bound_to(self, module: nn.Module) -> Declarations:
        return Declarations({name: kind.bound_to(module) for name, kind in self.items()})

    def starting_off(self) -> Declarations:
        """These declarations, with the penalties that have no `init` switched off until their start is measured."""
        off = {name: kind.switched_off() for name, kind in self.penalties.items() if kind.finds_own_start}
        return Declarations(self | off)

    def neutral(self) -> Declarations:
        return Declarations({name: kind.neutral() for name, kind in self.items()})

    def awaiting_start(self, values: Mapping[str, Tensor]) -> list[str]:
        """The keys of the penalties whose values are still switched off."""
        penalties = self.penalties
        return [k for k, x in values.items() if owner_of(k) in penalties and penalties[owner_of(k)].awaits_start(x)]

    def expose(self, module: nn.Module, values: dict[str, Tensor]) -> None:
        """Give the model its `self.hyper`, if a declaration is read from there.

        `values` is updated in place to hold the same tensors, which start at their initial values if it lacked them.
        """
        if not any(kind.read_by_model for kind in self.in_loss.values()):
            return
        if not isinstance(getattr(module, "hyper", Hyper()), Hyper):
            raise DrMADError("The model has its own attribute `hyper`, a name that tuned values need. Rename it.")
        exposed = starting_values(self.in_hyper, Layout(module), values)
        values.update(exposed)
        vars(module)["hyper"] = Hyper(exposed)

    def example_weights(self, values: Mapping[str, Tensor], indices: Sequence[int]) -> dict[str, Tensor]:
        """Return the weights of the examples with these indices, for each declaration that weighs examples."""
        return {name: kind.of_batch(values[name], indices) for name, kind in self.on_examples.items()}

    @contextmanager
    def around_step(
        self, module: nn.Module, values: Mapping[str, Tensor], example_weights: Mapping[str, Tensor], batch: object
    ) -> Iterator[None]:
        """Apply the values while one training step runs, whether in a fit or in a replay of it."""
        with ExitStack() as applied:
            for name, kind in self.items():
                if isinstance(kind, OnStep):
                    applied.enter_context(kind.applied(name, values, module))
                elif isinstance(kind, OnExamples) and name in example_weights:
                    applied.enter_context(kind.applied(name, values[name], example_weights[name], module, batch))
            yield


def checked_declarations(declared: object) -> Declarations:
    """Return the user's dict as `Declarations`, or raise unless it maps valid names to kinds of hyperparameter."""
    example = "such as {'l2': L2()}"
    if not isinstance(declared, Mapping) or not declared:
        raise DrMADError(f"Hyperparameters must be a dict from names to kinds, {example}; got {declared!r}.")
    for name, kind in declared.items():
        if not isinstance(name, str) or not name or "/" in name:
            raise DrMADError(f"A hyperparameter's name must be text with no '/' in it; got {name!r}.")
        if not isinstance(kind, Hyperparameter):
            raise DrMADError(f"{name!r} must be a kind of hyperparameter, {example}; wrap a plain tensor in Free().")
    return Declarations(declared)


def owner_of(key: str) -> str:
    """Return the declared name that a key belongs to: "l2" for "l2/net.0.weight"."""
    return key.partition("/")[0]


def within_bounds(value: Tensor, bounds: Bounds) -> Tensor:
    return value if bounds == (None, None) else value.clamp(*bounds)


def starting_values(
    declared: Mapping[str, Hyperparameter], layout: Layout, given: Mapping[str, Tensor], *, extend: bool = False
) -> dict[str, Tensor]:
    """Return the values that a fit starts from, by key, as copies on the model's device.

    A declaration takes the `given` values if there are any for it, and otherwise its initial ones. Given values must
    match the initial ones in keys and shapes, except that those of a frozen parameter are kept in case it is unfrozen.
    With `extend`, a parameter that has no given values gets initial ones instead of causing an error.
    """
    frozen = {name for name, parameter in layout.module.named_parameters() if not parameter.requires_grad}
    values: dict[str, Tensor] = {}
    for name, kind in declared.items():
        initial = kind.initial_values(name, layout)
        stored = {key: value for key, value in given.items() if owner_of(key) == name}
        of_frozen = {key: stored.pop(key) for key in list(stored) if key.partition("/")[2] in frozen}
        stored = initial | stored if extend or not stored else stored
        if _shapes(stored) != _shapes(initial):
            raise DrMADError(
                f"The values given for {name!r} belong to another model or declaration: they are {_shapes(stored)}, "
                f"and this one needs {_shapes(initial)}. Use the model and declaration they were tuned with."
            )
        values |= {key: layout.like_model(value) for key, value in (initial | stored | of_frozen).items()}
    return values


def of_other_widths(
    declared: Declarations, module: nn.Module, given: Mapping[str, Tensor]
) -> dict[str, dict[str, Tensor]]:
    """Return values that are switched off, by name, for each penalty whose `given` values have other sizes.

    It is empty unless there is something else to carry over, since the wrong file is then the likelier cause.
    """
    misfits = {}
    for name, kind in declared.penalties.items() if any(owner_of(k) not in declared.penalties for k in given) else ():
        if any(owner_of(key) == name for key in given):
            off = kind.neutral().initial_values(name, Layout(module))
            if all(key in given for key in off) and any(given[key].shape != x.shape for key, x in off.items()):
                misfits[name] = off
    return misfits


def _shapes(values: Mapping[str, Tensor]) -> dict[str, tuple[int, ...]]:
    return {key: tuple(value.shape) for key, value in values.items()}
