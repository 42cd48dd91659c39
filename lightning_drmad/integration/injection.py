"""Applies hyperparameter values to a running fit, as if they had been written into the model."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor, nn
from torch.optim import Optimizer

from lightning_drmad.errors import DrMADError
from lightning_drmad.hyperparameters.base import Hyperparameter, Layout
from lightning_drmad.hyperparameters.effects import Effects
from lightning_drmad.hyperparameters.exposed import ExampleWeights, Free, Hyper
from lightning_drmad.hyperparameters.values import starting_values
from lightning_drmad.hyperparameters.weight_maps import WeightMap
from lightning_drmad.integration.loaders import Ticket, TicketedLoader, is_indexed
from lightning_drmad.integration.patches import shadowed
from lightning_drmad.integration.randomness import RandomState


def expose(module: nn.Module, declared: Mapping[str, Hyperparameter], values: dict[str, Tensor]) -> None:
    """Put the `Free` values into `values` if they are missing, and where the model can read them."""
    if not any(isinstance(kind, Free | ExampleWeights) for kind in declared.values()):
        return
    if not isinstance(getattr(module, "hyper", Hyper()), Hyper):
        raise DrMADError("The model has its own attribute `hyper`, which is where values are put. Rename it.")
    free = starting_values({n: k for n, k in declared.items() if isinstance(k, Free)}, Layout(module), values)
    values.update(free)
    vars(module)["hyper"] = Hyper(free)


def loss_in(output: Any) -> Tensor | None:
    loss = output.get("loss") if isinstance(output, Mapping) else output
    return loss if isinstance(loss, Tensor) else None


class Injection:
    """One fit. It wraps Lightning's training step and optimizer step; subclasses watch through the empty methods."""

    def __init__(
        self,
        trainer: Trainer,
        module: LightningModule,
        declared: Mapping[str, Hyperparameter],
        values: dict[str, Tensor],
    ) -> None:
        self.trainer, self.module, self.declared, self.values = trainer, module, declared, values
        self.example_weights = {name: kind for name, kind in declared.items() if isinstance(kind, ExampleWeights)}
        self.layout = Layout(module, self._example_count, lambda: trainer.estimated_stepping_batches)
        self.patches = ExitStack()
        self.started = self.bound = False
        self.steps_taken = 0
        self.unmapped: dict[int, Tensor] = {}  # z, for the parameters in which the model holds A z
        self._losses_in_window = 0
        self._process_dataloader = trainer.strategy.process_dataloader
        # Now, because estimated_stepping_batches can make Lightning load the data before on_fit_start.
        self.patches.enter_context(shadowed(trainer.strategy, "process_dataloader", self._ticketed))
        self.patches.callback(self._release_loaders)

    def install(self) -> None:
        """Call once the optimizer exists."""
        strategy, precision = self.trainer.strategy, self.trainer.precision_plugin
        self.optimizer = self.trainer.optimizers[0]
        self._training_step, self._after_closure = strategy.training_step, precision._after_closure
        self.patches.enter_context(shadowed(strategy, "training_step", self._on_training_step))
        # Unlike on_before_optimizer_step, this comes before every user's hook and also after clipping.
        self.patches.enter_context(shadowed(precision, "_after_closure", self._on_gradient))
        self.patches.callback(self.optimizer.register_step_post_hook(self._on_stepped).remove)

    def wants_tickets(self) -> bool:
        return bool(self.example_weights)

    def random_state(self) -> RandomState | None:
        return None

    def before_loss(self, arguments: tuple[Any, ...], tickets: tuple[Ticket | None, ...] | None, first: bool) -> None:
        """`first` marks the start of an accumulation window."""

    def after_loss(self, loss: Tensor) -> None: ...

    def before_update(self) -> None:
        """The gradient is complete and clipped, and the parameters hold z."""

    def after_update(self) -> None: ...

    def loaders(self) -> list[Any]:
        combined = self.trainer.fit_loop._combined_loader
        return [] if combined is None else combined.flattened

    def trained(self) -> list[Tensor]:
        """The tensors that the optimizer trains, between steps."""
        return [self.unmapped.get(i, p) for i, p in enumerate(self.parameters)] if self.unmapped else self.parameters

    def show_example_weights(self, tickets: tuple[Ticket | None, ...] | None) -> None:
        for name, kind in self.example_weights.items():
            assert tickets is not None and tickets[0] is not None
            vars(self.module)["hyper"][name] = kind.of_batch(self.values[name], tickets[0].indices)

    def _ticketed(self, loader: Any) -> Any:
        loader = self._process_dataloader(loader.release() if type(loader) is TicketedLoader else loader)
        if self.trainer.training and self.wants_tickets() and is_indexed(loader):
            self._release_loaders()
            return TicketedLoader(loader, self.random_state)
        return loader

    def _release_loaders(self) -> None:
        combined = self.trainer.fit_loop._combined_loader
        if combined is not None:
            combined.flattened = [x.release() if type(x) is TicketedLoader else x for x in combined.flattened]

    def _example_count(self) -> int | None:
        loaders = self.loaders()
        known = len(loaders) == 1 and type(loaders[0]) is TicketedLoader and loaders[0].batch_sampler is not None
        return len(loaders[0].dataset) if known else None

    def start(self) -> None:
        """At the first batch, because a model may set its weights as late as `on_train_batch_start`."""
        self.started = True
        self.values.update(starting_values(self.example_weights, self.layout, self.values))
        if not any(nn.parameter.is_lazy(p) for p in self.module.parameters()):
            self.bind()
        elif any(isinstance(kind, WeightMap) for kind in self.declared.values()):
            raise DrMADError("Scale and Sharing cannot start from lazy modules. Run one batch through the model first.")

    @torch.no_grad()
    def bind(self) -> None:
        """Attach the values to the weights. For lazy modules, that must wait for the first forward pass."""
        self.bound = True
        unbound = {name: kind for name, kind in self.declared.items() if not isinstance(kind, Free | ExampleWeights)}
        self.values.update(starting_values(unbound, self.layout, self.values))
        self.parameters: list[Tensor] = []
        self.groups: list[list[int]] = []
        for group in self.optimizer.param_groups:
            members = [p for p in group["params"] if p.requires_grad and not nn.parameter.is_lazy(p)]
            self.groups.append(list(range(len(self.parameters), len(self.parameters) + len(members))))
            self.parameters += members
        if len({id(p) for p in self.parameters}) < len(self.parameters):
            raise DrMADError("A parameter is in the optimizer twice, so it is stepped twice. List it once.")
        self.effects = Effects(self.declared, self.values, self.layout, self.parameters)
        for site in self.effects.maps:
            parameter = self.parameters[site.index]
            self.unmapped[site.index] = self.unmapped.get(site.index, parameter).detach().to(parameter, copy=True)
            parameter.copy_(site.kind.apply(site.coefficient, self.unmapped[site.index]))

    def _on_training_step(self, *arguments: Any) -> Any:
        if not self.started:
            self.start()
        first = self.trainer.fit_loop.epoch_loop.batch_idx % self.trainer.accumulate_grad_batches == 0
        if first:
            self._losses_in_window = 0
        loaders = self.loaders()
        ticketed = all(type(loader) is TicketedLoader for loader in loaders)
        tickets = tuple([loader.take_ticket() for loader in loaders]) if ticketed else None
        self.before_loss(arguments, tickets, first)
        self.show_example_weights(tickets)
        output = self._training_step(*arguments)
        for name in self.example_weights:
            del vars(self.module)["hyper"][name]
        if not self.bound:
            self.bind()
        if (loss := loss_in(output)) is not None:
            self._losses_in_window += 1
            self.after_loss(loss)
        return output

    def _on_gradient(self, module: LightningModule, optimizer: Optimizer) -> None:
        if len(optimizer.param_groups) != len(self.groups) or not all(p.requires_grad for p in self.parameters):
            raise DrMADError(
                "Parameters were frozen or added to the optimizer during training, which is not supported. "
                "Fit each stage on its own, with the trained parameters fixed within it."
            )
        with torch.no_grad():
            for index, unmapped in self.unmapped.items():
                self.parameters[index].copy_(unmapped)
            before = [parameter.grad for parameter in self.parameters]
            after = list(before)
            share = self._losses_in_window / self.trainer.accumulate_grad_batches
            self.effects.complete_gradient(after, self.parameters, share)
            for parameter, old, new in zip(self.parameters, before, after):
                if new is not old:
                    parameter.grad = new
        self._after_closure(module, optimizer)
        self.before_update()
        if self.effects.schedules:
            self._rates = [group["lr"] for group in optimizer.param_groups]
            for group in optimizer.param_groups:
                group["lr"] = group["lr"] * self.effects.rate_factor(self.steps_taken)

    def _on_stepped(self, optimizer: Optimizer, *_: Any) -> None:
        if self.effects.schedules:
            for group, rate in zip(optimizer.param_groups, self._rates):
                group["lr"] = rate
        for site in self.effects.maps:
            parameter = self.parameters[site.index].detach()
            parameter.copy_(site.kind.apply(site.coefficient, self.unmapped[site.index].copy_(parameter)))
        self.steps_taken += 1
        self._losses_in_window = 0
        self.after_update()

    def release(self) -> None:
        """Let go of the copies of the weights now; the garbage collector would take many fits to find them."""
        patches = self.patches
        patches.close()
        vars(self).clear()
        self.patches = patches

    def saved(self) -> dict[str, Any]:
        return {"steps_taken": self.steps_taken, "unmapped": dict(self.unmapped)}

    def resume(self, saved: dict[str, Any]) -> None:
        self.steps_taken, self.unmapped = saved["steps_taken"], dict(saved["unmapped"])
