"""The weights that the optimizer trains, with the hyperparameter values attached, and two checks on them.

One check warns of penalties whose hypergradient is zero. The other refuses weights that change outside the optimizer.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.optim import Optimizer, SparseAdam

from lightning_drmad.base.errors import DrMADError
from lightning_drmad.base.shelf import Shelf
from lightning_drmad.base.tensors import checksums
from lightning_drmad.kinds.declarations import Declarations
from lightning_drmad.kinds.effects import Effects, Site
from lightning_drmad.kinds.kind import Layout
from lightning_drmad.kinds.penalties import Penalty


class History(NamedTuple):
    """Facts about the parameters, by name, that outlast a change of the trained set. It is updated in place."""

    #: The first weights, for the penalties that pull towards them.
    origins: dict[str, Tensor]
    #: The names of the parameters that have had a gradient.
    reached: set[str]


class TrainedWeights:
    """The parameters that the optimizers train, with the penalties and weight maps that act on them.

    `parameters` and `names` list them, and `groups` has the indices of each parameter group's members. `owners` has
    the number of each parameter's optimizer, or of its first. `effects` binds the hyperparameter values to them.

    Under a weight map (`Scale`, `Sharing`), the optimizer trains an unmapped tensor z while the model computes with
    `A z`. `unmapped` holds each z by index. The parameter holds `A z`, except from `prepare_update` to `finish_update`,
    when it holds z.
    """

    @torch.no_grad()
    def __init__(
        self,
        optimizers: Sequence[Optimizer],
        declared: Declarations,
        values: dict[str, Tensor],
        layout: Layout,
        unmapped: Mapping[int, Tensor],
        history: History,
    ) -> None:
        self.optimizers, self.optimizer = list(optimizers), optimizers[0]
        self._trainable = self._find_trainable()
        self.parameters: list[Tensor] = []
        self.groups: list[list[int]] = []
        self.owners: list[int] = []
        for number, group in self.numbered_groups():
            members = [p for p in group["params"] if p.requires_grad and not nn.parameter.is_lazy(p)]
            of_earlier = {id(p) for p, owner in zip(self.parameters, self.owners) if owner < number}
            members = [p for p in members if id(p) not in of_earlier]
            self.groups.append(list(range(len(self.parameters), len(self.parameters) + len(members))))
            self.parameters += members
            self.owners += [number] * len(members)
        if len({id(p) for p in self.parameters}) < len(self.parameters):
            raise DrMADError("A parameter is in the optimizer twice, so it is stepped twice. List it once.")
        self.effects = Effects(declared, values, layout, self.parameters, history.origins)
        names = {id(parameter): name for name, parameter in layout.module.named_parameters()}
        self.names = [names.get(id(parameter), str(i)) for i, parameter in enumerate(self.parameters)]
        named = {site.index for sites in self.effects.penalties for site in sites if site.kind.params is not None}
        self._reached = history.reached
        # A default penalty waits for the loss, or it would erase a backbone that runs under no_grad.
        self._waiting = {i for i, name in enumerate(self.names) if name not in history.reached and i not in named}
        self.unmapped: dict[int, Tensor] = {}
        for site in self.effects.maps:
            parameter = self.parameters[site.index]
            self.unmapped[site.index] = unmapped.get(site.index, parameter).detach().to(parameter, copy=True)
            parameter.copy_(site.kind.apply(site.coefficient, self.unmapped[site.index]))

    def numbered_groups(self) -> list[tuple[int, dict[str, Any]]]:
        """The parameter groups in the order of `groups`, each with its optimizer's number."""
        return [(number, group) for number, each in enumerate(self.optimizers) for group in each.param_groups]

    def states(self) -> list[dict[str, Any]]:
        """Each parameter's state in its optimizer."""
        return [
            getattr(self.optimizers[owner], "state", {}).get(p, {}) for p, owner in zip(self.parameters, self.owners)
        ]

    def of_others(self, optimizer: int) -> set[int]:
        """The indices of the parameters that this optimizer does not own."""
        return (
            {index for index, owner in enumerate(self.owners) if owner != optimizer} if self.optimizers[1:] else set()
        )

    def are_current(self) -> bool:
        """Whether these are still the parameters that the optimizer trains."""
        return self._trainable == self._find_trainable()

    def _find_trainable(self) -> list[list[int]]:
        return [[id(p) for p in group["params"] if p.requires_grad] for _, group in self.numbered_groups()]

    def untrained(self) -> list[Tensor]:
        """The parameters that have had no gradient and that no penalty names by pattern; none before the first step."""
        return [self.parameters[index] for index in self._waiting] if self._reached else []

    def acting_penalties(self) -> list[Site[Penalty]]:
        """The penalty sites in effect. A penalty with no `params` pattern waits for its tensor's first gradient."""
        return [site for sites in self.effects.penalties for site in sites if site.index not in self._waiting]

    def trained(self) -> list[Tensor]:
        """The tensors that the optimizer trains: z under a map, and otherwise the parameter. Call it between steps."""
        return [self.unmapped.get(i, p) for i, p in enumerate(self.parameters)] if self.unmapped else self.parameters

    @torch.no_grad()
    def prepare_update(self, share: float, optimizer: int) -> None:
        """Puts z into the parameters, and makes their gradient that of the penalised loss by z.

        `share` scales the penalties' gradient. It is the fraction of an accumulation window that gave a loss.
        """
        for index, unmapped in self.unmapped.items():
            self.parameters[index].copy_(unmapped)
        before = [parameter.grad for parameter in self.parameters]
        after = list(before)
        if len(self._reached) < len(before) or self._waiting:
            self._reached.update(name for name, gradient in zip(self.names, before) if gradient is not None)
            self._waiting = {index for index in self._waiting if before[index] is None}
        self.effects.complete_gradient(after, self.parameters, share, self._waiting | self.of_others(optimizer))
        for parameter, old, new in zip(self.parameters, before, after):
            if new is not old:
                is_sparse = isinstance(self.optimizers[optimizer], SparseAdam)
                parameter.grad = new.to_sparse(1) if new is not None and is_sparse else new

    def finish_update(self) -> None:
        """Takes the updated z out of the parameters, and puts `A z` back."""
        for site in self.effects.maps:
            self.unmapped[site.index].copy_(self.parameters[site.index].detach())
        self.apply_maps()

    def apply_maps(self) -> None:
        """Puts `A z` into the parameters that a map covers."""
        for site in self.effects.maps:
            self.parameters[site.index].detach().copy_(site.kind.apply(site.coefficient, self.unmapped[site.index]))


@contextmanager
def unmapped_restored(weights: TrainedWeights) -> Iterator[None]:
    """A context that puts back the tensors z under the weight maps when it ends."""
    kept = Shelf(weights.unmapped.values())
    try:
        yield
    finally:
        for unmapped, saved in zip(weights.unmapped.values(), kept):
            unmapped.copy_(saved)


@contextmanager
def parked(weights: TrainedWeights) -> Iterator[None]:
    """A context that moves the optimizer's state and the last gradients to the host, to free accelerator memory."""
    on_device = [parameter for parameter in weights.parameters if parameter.device.type != "cpu"]
    gradients = [parameter.grad if parameter.grad is None else parameter.grad.cpu() for parameter in on_device]
    entries = [
        (state, name, parameter.device)
        for parameter, state in zip(weights.parameters, weights.states())
        if parameter.device.type != "cpu"
        for name in state
        if isinstance(state[name], Tensor) and state[name].device == parameter.device
    ]
    for parameter in on_device:
        parameter.grad = None
    for state, name, _ in entries:
        state[name] = state[name].cpu()
    try:
        yield
    finally:
        for state, name, device in entries:
            state[name] = state[name].to(device)
        for parameter, gradient in zip(on_device, gradients):
            parameter.grad = gradient if gradient is None else gradient.to(parameter.device)


def warnings_about_zeros(weights: TrainedWeights, is_zero: Callable[[str], bool]) -> list[str]:
    """One warning that names the acting penalties for whose key `is_zero` holds; empty if there are none."""
    keys = dict.fromkeys(site.key for site in weights.acting_penalties())
    zeros = [key for key in keys if is_zero(key)]
    return [
        f"The hypergradient of {', '.join(zeros[:3])}{' and others' if zeros[3:] else ''} is exactly zero, so those "
        "values will not be tuned. Either validation does not use these weights, or a step function lies on the way: "
        "rounding in the model, or an optimizer that moves by signs (Lion, Rprop), for which use Shortcut or Online."
    ][: len(zeros)]


@contextmanager
def keeping_weights(trained: list[Tensor]) -> Iterator[None]:
    """A context that raises `DrMADError` at its end if any of the `trained` tensors has changed."""
    before = checksums(trained)
    yield
    if checksums(trained) != before:
        raise weights_changed_error()


def weights_changed_error() -> DrMADError:
    """The error for weights that something other than the optimizer has changed."""
    return DrMADError(
        "The weights changed between optimizer steps, as in weight averaging, pruning or loading a checkpoint from a "
        "hook. That cannot be reversed. Use Online, or tune without it and add it to a final fit with Frozen."
    )
