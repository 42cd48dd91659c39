"""Checks what `Online` adds in waits for the device, time, memory and the size of checkpoints."""

from __future__ import annotations

import gc
import statistics
import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from torch import Tensor, nn

from benchmarks.gpu import fits
from benchmarks.gpu.fits import Classifier, Device, Row, fit, sequences
from lightning_drmad import L2, Online


class _Steps(Callback):
    """Takes a `reading` before and after each step, and keeps the differences of those that had no pause."""

    def __init__(self, reading: Any) -> None:
        self._reading, self._passes, self.ordinary, self.whole = reading, [0], list[float](), 0.0

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self._at_start = self._reading()
        module.net.register_forward_pre_hook(lambda *_: self._passes.append(0))

    def on_train_batch_start(self, *_: Any) -> None:
        self._before = len(self._passes), self._reading()

    def on_train_batch_end(self, *_: Any) -> None:
        if len(self._passes) == self._before[0] + 1:
            self.ordinary.append(self._reading() - self._before[1])

    def on_train_end(self, *_: Any) -> None:
        self.whole = self._reading() - self._at_start


def _deep_transformer(device: Device) -> tuple[Classifier, Any]:
    width = device.size(768, 8)
    model = Classifier(fits.transformer(width, device.size(12, 2)), 1e-4, fused=True)
    return model, sequences(width, device.size(256, 4), device.size(64, 16), 8)


def waits(device: Device) -> Iterator[Row]:
    if not device.is_cuda:
        yield Row("Waits for the device", None, "Only CUDA reports them")
        return

    def usual_waits(*callbacks: Callback) -> float:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit(
                device,
                partial(_deep_transformer, device),
                40,
                *callbacks,
                steps := _Steps(caught.__len__),
                precision="bf16-mixed",
            )
        return statistics.quantiles(steps.ordinary, n=10)[-1]

    torch.cuda.set_sync_debug_mode("warn")
    plain, tuned = usual_waits(), usual_waits(Online())
    yield Row("Waits for the device", plain > 0 and tuned <= plain + 10, f"{tuned:.0f} in a step, plain {plain:.0f}")


def _timed(device: Device, job: fits.Job, steps: int, *callbacks: Callback) -> tuple[_Steps, float]:
    """The times of a fit, and its peak memory on a card."""
    gc.collect()
    if device.is_cuda:
        torch.cuda.reset_peak_memory_stats()
    fit(
        device,
        job,
        steps,
        *callbacks,
        times := _Steps(device.clock),
        precision="bf16-mixed" if device.is_cuda else None,
    )
    return times, torch.cuda.max_memory_allocated() / 2**30 if device.is_cuda else 0.0


def speed(device: Device) -> Iterator[Row]:
    job, steps = partial(_deep_transformer, device), device.size(400, 20)
    _timed(device, job, 5)  # loads the kernels
    (plain, usual), (tuned, peak) = (
        _timed(device, job, steps),
        _timed(device, job, steps, online := Online(max_cost=0.5)),
    )
    step, usual_step = (statistics.median(times.ordinary) for times in (tuned, plain))
    figures = f"{1000 * step:.1f} ms, plain {1000 * usual_step:.1f}"
    yield Row("Time: a step with no pause", step <= 1.05 * usual_step if device.is_cuda else None, figures)
    figures = f"{tuned.whole:.1f} s with {fits.made_and_skipped(online)[0]} updates, plain {plain.whole:.1f}"
    figures += f"; peak {peak:.1f} GB, plain {usual:.1f}" * device.is_cuda
    yield Row("Time: a fit with max_cost=0.5", tuned.whole <= 1.5 * plain.whole if device.is_cuda else None, figures)


class _LoRA(nn.Module):
    def __init__(self, width: int, device: Device) -> None:
        super().__init__()
        self.frozen = nn.Linear(width, width, bias=False, device=device.type).requires_grad_(False)
        self.down, self.up = nn.Linear(width, 8, bias=False), nn.Linear(8, width, bias=False)
        nn.init.zeros_(self.up.weight)

    def forward(self, x: Tensor) -> Tensor:
        return x + 0.1 * (self.frozen(x) + self.up(self.down(x))).tanh()


def frozen_backbone(device: Device) -> Iterator[Row]:
    width, layers, steps = device.size(4096, 1024), device.size(60, 5), device.size(150, 10)
    backbone = width**2 * layers * 4

    def job() -> tuple[Classifier, Any]:
        blocks = (_LoRA(width, device) for _ in range(layers))
        net = nn.Sequential(*blocks, fits.mean_over_tokens(), nn.Linear(width, fits.CLASSES))
        return Classifier(net), sequences(width, device.size(128, 1), device.size(32, 4), 4)

    class Copies(Callback):
        """Counts the bytes of the tensors that the profiler sees copied, in a fit's first steps and pauses."""

        def on_train_start(self, *_: Any) -> None:
            self.profile = torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU], record_shapes=True)
            self.profile.start()

        def on_train_end(self, *_: Any) -> None:
            self.profile.stop()

    # Without autocast, a step itself copies no weight.
    fit(device, job, 4, Online({"l2": L2()}, max_cost=100), copies := Copies())
    copying = (event for event in copies.profile.events() if event.name in ("aten::copy_", "aten::equal"))
    copied = sum([width, width] in event.input_shapes and not _is_in_a_product(event) for event in copying)
    yield Row("Frozen backbone: copies", copied == 0, f"{copied} of its {layers} matrices, {backbone / 2**30:.2f} GB")
    if device.is_cuda:
        (plain, usual), (tuned, peak) = _timed(device, job, steps), _timed(device, job, steps, Online())
        figures = f"peak {peak:.1f} GB, plain {usual:.1f}; {tuned.whole:.1f} s, plain {plain.whole:.1f}"
        yield Row("Frozen backbone: memory", peak <= 1.2 * usual, figures)


def _is_in_a_product(event: Any) -> bool:
    return event is not None and (event.name.endswith(("mm", "matmul")) or _is_in_a_product(event.cpu_parent))


class _Saves(Callback):
    def __init__(self, folder: Path) -> None:
        self._folder, self.paths = folder, list[Path]()

    def on_train_epoch_end(self, trainer: Trainer, *_: Any) -> None:
        self.paths.append(self._folder / f"{len(self.paths)}.ckpt")
        trainer.save_checkpoint(self.paths[-1])


def checkpoints(device: Device) -> Iterator[Row]:
    width, steps = device.size(1024, 512), device.size(320, 64)

    def job() -> tuple[Classifier, Any]:
        return Classifier(fits.mlp(width), 1e-5), sequences(width, 1, batches=steps // 8)

    with tempfile.TemporaryDirectory() as name:
        plain, last = Path(name, "plain.ckpt"), Path(name, "last.ckpt")
        fit(device, job, 1).save_checkpoint(plain)
        (whole := fit(device, job, steps, Online(), saves := _Saves(Path(name)))).save_checkpoint(last)
        *during, after = (path.stat().st_size / plain.stat().st_size for path in (*saves.paths, last))
        for path in (*saves.paths, last):
            torch.load(path, weights_only=True)
        figures = f"{max(during):.2f} times plain during the fit, and {after:.2f} after; all load with weights_only"
        yield Row("Checkpoints: size", max(during) <= 1.5 and after <= 1.1, figures)
        torch.manual_seed(0)
        model, (train, val) = job()
        (resumed := fits.new_trainer(device, steps, Online())).fit(model, train, val, ckpt_path=saves.paths[3])
    figures = f"loss {fits.loss_of(resumed):.3f}, unbroken {fits.loss_of(whole):.3f}"
    yield Row("Checkpoints: resuming", abs(fits.loss_of(resumed) / fits.loss_of(whole) - 1) < 0.05, figures)
