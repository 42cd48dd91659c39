"""The programs whose files are stored in v3/. Run `python -m tests.formats.released_3 FOLDER` to store a release's."""

import shutil
from functools import partial

import torch
from torch import nn

from lightning_drmad import L2, Attribute, DropoutRate, ExampleWeights, LearningRate, Online, save_values
from tests.formats.released import Saving, store
from tests.meta.test_meta_trainer import column, tune
from tests.support.models import Case, Net, mlp, train_loader, val_loader

STEPS = 200


def net(optimizer, rate, *layers):
    return lambda: Net(mlp(*(layer() for layer in layers), nn.Dropout(0.1)), partial(optimizer, lr=rate))


class Noisy(Net):
    noise = 0.2

    def training_step(self, batch, batch_idx):
        return self.loss((batch[0] + self.noise * torch.randn_like(batch[0]), batch[1]))


#: By checkpoint: the model, the callback, and the step at which it was saved.
FITS = {
    "default_early": (net(torch.optim.AdamW, 1e-3), Online, 10),
    "default": (net(torch.optim.AdamW, 1e-3), Online, 80),
    "default_settling": (net(torch.optim.AdamW, 1e-3), Online, 170),
    "default_sgd": (net(torch.optim.SGD, 0.01, partial(nn.BatchNorm1d, 6)), Online, 80),
    "default_after_a_blow_up": (net(torch.optim.SGD, 3.0), Online, 80),
    "attribute": (Noisy, lambda: Online({"noise": Attribute("noise"), "l2": L2(init=0.01)}), 80),
    "examples": (Net, lambda: Online({"rows": ExampleWeights(), "l2": L2()}), 40),
}
TUNED = {"l2": L2(), "lr": LearningRate(), "dropout": DropoutRate()}


def case_of(name):
    return Case(FITS[name][0], lambda: (train_loader(120, batch_size=12, shuffle=False), val_loader(100)))


def fit(name, *callbacks, **options):
    """The fit's callback, and the validation loss of the model that it ends with."""
    case, online = case_of(name), FITS[name][1]()
    saves = any(isinstance(callback, Saving) for callback in callbacks)
    model, _ = case.fit(online, *callbacks, options={"max_steps": STEPS, "enable_checkpointing": saves}, **options)
    return online, case.validation_loss(model)


def tuning(state_path, steps):
    case = case_of("default")
    return tune(case.model, case.data, TUNED, steps=steps, options={"max_steps": 60}, state_path=state_path)[0]


def write(folder):
    ends = {}
    for name, (_, _, saved_at) in FITS.items():
        fit(name, Saving(name, "{step}", save_top_k=-1))
        online, ends[name] = fit(name, ckpt_path=shutil.copy(f"{name}/step={saved_at}.ckpt", folder / f"{name}.ckpt"))
        if name == "default":
            save_values(online.values, folder / "values.pt")
            ends["settings"] = online.result.settings
    tuning(folder / "state.pt", 2)
    ends["tuning"] = column(tuning(shutil.copy(folder / "state.pt", "."), 4), "val_loss")
    torch.save(ends, folder / "carried_on.pt")


if __name__ == "__main__":
    store(write)
