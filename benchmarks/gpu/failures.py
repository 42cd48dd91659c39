"""Checks what a user sees when a pause runs out of memory or trips an assertion on the device."""

from __future__ import annotations

import gc
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from benchmarks.gpu import fits
from benchmarks.gpu.fits import Classifier, Device, Row, fit, sequences
from lightning_drmad import Online


def out_of_memory(device: Device) -> Iterator[Row]:
    if not device.is_cuda:
        yield Row("Running out of memory", None, "Only CUDA's memory can be capped")
        return

    def job() -> tuple[Classifier, Any]:
        return Classifier(fits.transformer(768, 4), 1e-4), sequences(768, 64, 32, 8)

    plain = fit(device, job, 60)
    cap, usual = 1.05 * torch.cuda.max_memory_reserved(), fits.loss_of(plain)
    del plain
    gc.collect()
    torch.cuda.empty_cache()
    torch.cuda.set_per_process_memory_fraction(cap / torch.cuda.get_device_properties(0).total_memory)
    tuned = fit(device, job, 60, online := Online())
    (made, skipped), loss = fits.made_and_skipped(online), fits.loss_of(tuned)
    figures = f"Capped at {cap / 2**30:.1f} GB: {made} updates, {skipped} skipped; loss {loss:.3f}, plain {usual:.3f}"
    yield Row(
        "Running out of memory",
        tuned.global_step == 60 and (not skipped or "memory" in fits.warnings_of(online)),
        figures,
    )


class _BadLabelInAPause(Classifier):
    """From some step on, validation has a label that does not exist. Only a pause validates before the fit's end."""

    def validation_step(self, batch: list[Tensor], batch_idx: int) -> None:
        is_bad = 10 <= self.global_step < 30
        super().validation_step([batch[0], batch[1] + fits.CLASSES * is_bad], batch_idx)


def assertion(device: Device) -> Iterator[Row]:
    name, online = "A bad label in a pause", Online()
    try:
        fit(device, lambda: (_BadLabelInAPause(fits.mlp(8)), sequences(8)), 60, online)
    except RuntimeError as error:  # nothing can run on a card after that
        chain = [error]
        while chain[-1].__context__ is not None:
            chain.append(chain[-1].__context__)  # type: ignore[arg-type]
        is_named = any("Online paused" in str(each) for each in chain)
        yield Row(name, device.is_cuda and is_named, f"The fit ends with an error{' that names the pause' * is_named}")
    else:
        yield Row(name, "out of bounds" in fits.warnings_of(online), "The update is skipped, with a warning")
