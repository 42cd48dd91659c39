import functools
import gc
import importlib.metadata
import logging
import os
from pathlib import Path

import pytest
import torch

# Set before anything imports wandb or starts a process group: tests never leave this machine.
os.environ.update(
    WANDB_MODE="offline",
    WANDB_ERROR_REPORTING="false",
    WANDB_SILENT="true",
    MASTER_ADDR="127.0.0.1",
    GLOO_SOCKET_IFNAME="lo0" if os.uname().sysname == "Darwin" else "lo",
    OMP_NUM_THREADS="1",
    PYTHONPATH=os.pathsep.join(filter(None, [str(Path(__file__).parents[1]), os.environ.get("PYTHONPATH")])),
)
torch.set_num_threads(1)
# Every Trainer scans the installed packages for callbacks, which takes longer than many of these fits.
for package in ("lightning.fabric", "lightning_fabric"):
    importlib.import_module(f"{package}.utilities.registry").entry_points = functools.cache(
        importlib.metadata.entry_points
    )


def pytest_collection_finish():
    gc.freeze()  # or every full collection walks all of torch and Lightning


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for package in ("lightning.pytorch", "pytorch_lightning"):
        logging.getLogger(f"{package}.utilities.rank_zero").setLevel(logging.WARNING)


@pytest.fixture
def float64():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


@pytest.fixture
def full_data():
    """The folder that holds mnist/ and omniglot/."""
    folder = Path(os.environ.get("DRMAD_TEST_DATA", "absent"))
    if not folder.is_absolute() or not folder.is_dir():
        pytest.skip("set DRMAD_TEST_DATA to the absolute path of a folder with mnist/ and omniglot/")
    return folder
