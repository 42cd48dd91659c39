"""The checks of `make check-gpu`, at the small size that a CPU gets."""

import pytest
import torch

from benchmarks.gpu.fits import Device
from benchmarks.gpu.runner import CHECKS, rows_of

_SLOW = ("rounding-transformer", "compile", "unfused")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", [pytest.param(name, marks=[pytest.mark.slow] * (name in _SLOW)) for name in CHECKS])
def test_no_check_fails(name, monkeypatch):
    monkeypatch.setattr(torch.backends.cudnn, "allow_tf32", torch.backends.cudnn.allow_tf32)  # a check sets it
    rows = rows_of(name, Device("cpu"))
    assert rows and [row for row in rows if row.passed is False] == []
