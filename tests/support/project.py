"""A user's own folder: a module with no word of this library, and one config."""

from pathlib import Path

MODULE = """
import os, signal
from tests.support.cases import Module
from tests.meta.test_meta_trainer import Tested


class Model(Tested):
    fits = [0]

    def __init__(self, scale: float = 1.0, note: str = ""):
        super().__init__()
        self.scale = scale

    def on_train_start(self):
        self.fits[0] += 1
        if self.scale < 0:
            raise ValueError("a bug of the user's")
        if str(self.fits[0]) == os.environ.get("STOP_AT_FIT"):
            os.kill(os.getpid(), signal.SIGTERM)

    def training_step(self, batch, batch_idx):
        self.log("train_loss", loss := self.scale * self.loss(batch))
        return loss


class Data(Module):
    def test_dataloader(self):
        return self.val_dataloader()
"""
CONFIG = """# @package _global_
# Größe und Maß
defaults:
  - override /model: null
  - override /data: null

model:
  _target_: mine.Model
  scale: 0.5
  note: größer
data:
  _target_: mine.Data
trainer:
  max_steps: 8
  log_every_n_steps: 2
meta:
  steps: 2
"""
MINE = ("--config-dir", "conf", "experiment=mine")


def write_project(folder=Path(), config=None):
    (folder / "conf/experiment").mkdir(parents=True, exist_ok=True)
    (folder / "mine.py").write_text(MODULE)
    (folder / "conf/experiment/mine.yaml").write_bytes(CONFIG.encode() if config is None else config)
