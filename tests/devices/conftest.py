"""`make test-device DEVICE=cuda` or `mps` runs these on real hardware. They need a process of their own."""

import os
from dataclasses import dataclass

import pytest
import torch

from tests.support import models

NAME = os.environ.get("DRMAD_TEST_DEVICE", "simulated")
if NAME == "simulated":
    from tests.devices import simulated


@dataclass
class Device:
    has_float64: bool
    is_simulated = NAME == "simulated"
    type = NAME

    @property
    def runtime(self):
        return torch.get_device_module(NAME)

    def options(self):
        return simulated.trainer_options() if self.is_simulated else {"accelerator": NAME}

    def trainer(self, *callbacks, **options):
        return models.trainer(*callbacks, **self.options() | options)

    def fit(self, case, *callbacks, **fit_options):
        return case.fit(*callbacks, options=self.options(), **fit_options)


def _with(has_float64, monkeypatch):
    if NAME == "simulated":
        monkeypatch.setattr(simulated.runtime, "has_float64", has_float64)
    elif has_float64 == (NAME == "mps"):
        pytest.skip(f"{NAME} has {'no ' * has_float64}float64")
    return Device(has_float64)


@pytest.fixture(params=[True, False], ids=["float64", "no float64"])
def either_device(request, monkeypatch):
    return _with(request.param, monkeypatch)


@pytest.fixture
def device(monkeypatch):
    """For tests to which float64 makes no difference. The simulated one has none, which is the stricter choice."""
    return _with(NAME == "cuda", monkeypatch)
