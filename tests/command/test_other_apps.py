"""The callback in a user's own Hydra app and in LightningCLI's YAML."""

import sys
from pathlib import Path

import pytest
import torch

from lightning_drmad import L2, DrMAD, Exact
from tests.support.cases import Module
from tests.support.docs import blocks
from tests.support.models import Case, relative_error
from tests.support.processes import python

PROGRAM = """
import sys, hydra, torch
from lightning.pytorch.cli import LightningCLI
from lightning_drmad import save_values
from tests.support.cases import Module
from tests.support.models import Net, seed, trainer

class Model(Net):
    pull = 0.5

    def training_step(self, batch, batch_idx):
        if self.trainer.max_steps < 30:
            return self.loss(batch)
        return self.loss(batch) + self.pull * self.net(batch[0]).square().mean()

    def __init__(self):
        seed()
        super().__init__()

@hydra.main(config_path=".", config_name="hydra_app", version_base="1.3")
def app(config):
    drmad = hydra.utils.instantiate(config.drmad)
    trainer(drmad).fit(Model(), Module())
    torch.save(drmad.hypergradients, "hydra.pt")
    callbacks = [hydra.utils.instantiate(each) for each in config.callbacks.values()]
    trainer(*callbacks, max_steps=30).fit(Model(), Module())
    torch.save(callbacks[0].result.settings, "template.pt")

app()
cli = LightningCLI(Model, Module, args=["fit", "--config", "cli.yaml"], seed_everything_default=False)
torch.save(cli.trainer.callbacks[0].hypergradients, "cli.pt")
arguments = ["fit", "--config", "online.yaml", "--trainer.max_steps=30"]
cli = LightningCLI(Model, Module, args=arguments, seed_everything_default=False)
torch.save(cli.trainer.callbacks[0].result.settings, "online.pt")
arguments = ["fit", "--trainer.callbacks=lightning_drmad.Frozen", "--trainer.callbacks.values=values.pt"]
save_values({"lr": torch.ones(1)}, "values.pt")
cli = LightningCLI(Model, Module, args=[*arguments, "--trainer.max_steps=2"], seed_everything_default=False)
assert cli.trainer.callbacks[0].values["lr"] == 1
"""
HYDRA_APP, CLI, TEMPLATE, ONLINE_CLI = blocks("docs/command.md", "yaml")


@pytest.mark.skipif(sys.version_info >= (3, 14), reason="no app made with hydra.main starts there, in Hydra 1.3")
@pytest.mark.slow
def test_both_give_the_hypergradient_of_the_plain_program():
    files = {"main.py": PROGRAM, "hydra_app.yaml": HYDRA_APP + TEMPLATE, "cli.yaml": CLI, "online.yaml": ONLINE_CLI}
    for name, text in files.items():
        Path(name).write_text(text)
    python("main.py")
    drmad = DrMAD({"l2": L2(init=0.05)}, reverse=Exact())
    Case(data=Module).fit(drmad)
    assert relative_error(torch.load("hydra.pt"), drmad.hypergradients) == 0
    assert relative_error(torch.load("cli.pt"), drmad.hypergradients) == 0
    assert list(torch.load("template.pt")) == ["lr"] and torch.load("online.pt")["pull"] != 0.5
