"""Checks that a device's own kernels, its compiler and its noise leave `Online` working."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from torch import Tensor
from torch._dynamo.backends.registry import lookup_backend

from benchmarks.gpu import fits
from benchmarks.gpu.fits import Classifier, Device, Row, fit, sequences
from lightning_drmad import Attribute, Online
from lightning_drmad.autodiff.compilation import graphs_compiled


def placement(device: Device) -> Iterator[Row]:
    width, steps = device.size(128, 8), device.size(300, 40)
    models = {"MLP": fits.mlp, "BatchNorm CNN": fits.cnn, "LSTM": fits.lstm, "transformer": fits.transformer}
    for name, net in models.items():
        precision = "bf16-mixed" if name == "transformer" and device.is_cuda else "32-true"  # for flash attention
        run = partial(fit, device, lambda net=net: (Classifier(net(width)), sequences(width)), steps)  # type: ignore[misc]
        tuned = run(online := Online(), precision=precision)
        yield fits.against_plain(f"Placement: {name}", online, tuned, run(precision=precision))


class _CompiledSteps(Callback):
    """A backend for `torch.compile` that notes the training steps in which one of its graphs ran."""

    def __init__(self, backend: str, mode: str | None) -> None:
        self._backend, self._mode, self.steps = backend, mode, set[int]()

    def setup(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        self._trainer = trainer

    def compile(self, graph: Any, inputs: list[Tensor]) -> Any:
        options = {"config_patches": torch._inductor.list_mode_options(self._mode)} if self._mode else {}  # noqa: SLF001
        compiled = lookup_backend(self._backend)(graph, inputs, **options)

        def run(*arguments: Any) -> Any:
            if self._trainer.training and "linear" in graph.code:
                self.steps.add(self._trainer.global_step)
            return compiled(*arguments)

        return run


def compiled(device: Device, *, fullgraph: bool = False, mode: str | None = None) -> Iterator[Row]:
    width, steps = device.size(128, 8), device.size(300, 40)
    if mode and not device.is_cuda:
        yield Row(f"Compile: {mode}", None, "It needs CUDA graphs")
        return

    def run(*callbacks: Callback) -> tuple[Trainer, int, int]:
        torch.compiler.reset()
        backend, before = _CompiledSteps("inductor" if device.is_cuda else "aot_eager", mode), graphs_compiled()

        def job() -> tuple[Classifier, Any]:
            net: Any = torch.compile(fits.transformer(width, 1), backend=backend.compile, fullgraph=fullgraph)
            return Classifier(net), sequences(width)

        return fit(device, job, steps, *callbacks, backend), len(backend.steps), graphs_compiled() - before

    (plain, _, usual), (tuned, in_graphs, graphs) = run(), run(online := Online())
    row = fits.against_plain(f"Compile: {mode or ('fullgraph' if fullgraph else 'default')}", online, tuned, plain)
    moved = sum(key.startswith("dropout") and rate != 0.1 for key, rate in online.result.settings.items())
    figures = f"{in_graphs} of {steps} steps compiled; {graphs} graphs, plain {usual}; {moved} rates of dropout moved"
    yield Row(
        row.name, row.passed and in_graphs == steps and graphs <= usual and moved > 0, f"{figures}; {row.figures}"
    )


class _Scattering(Classifier):
    """Its step sums in an order that changes from run to run: by atomics on a GPU, and by a shuffle elsewhere."""

    unread = 0.5

    def loss(self, batch: list[Tensor]) -> Tensor:
        scores = (
            self.net(batch[0]).repeat(64, 1)
            * torch.linspace(0, 1 / 32, 64 * len(batch[1]), device=self.device)[:, None]
        )
        rows = torch.arange(len(batch[1]), device=self.device).repeat(64)
        order = torch.randperm(len(rows), generator=_NEVER_REWOUND).to(self.device)
        sums = scores.new_zeros(len(batch[1]), fits.CLASSES).index_add(0, rows[order], scores[order])
        return torch.nn.functional.cross_entropy(sums, batch[1])


_NEVER_REWOUND = torch.Generator().manual_seed(0)


def noise(device: Device) -> Iterator[Row]:
    width, online = device.size(128, 8), Online({"unread": Attribute("unread")})
    fit(device, lambda: (_Scattering(fits.mlp(width)), sequences(width)), device.size(300, 60), online)
    number, warns = online.result.settings["unread"], "never reads" in fits.warnings_of(online)
    figures = f"An unread 0.5 ends at {number:.3g}, with{'out' * (not warns)} a warning"
    yield Row("Kernels that do not repeat", warns and number == _Scattering.unread, figures)
