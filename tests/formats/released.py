"""The programs whose files are stored in v2/. To store a new release's, check it out and run
`python -m tests.formats.released FOLDER`.
"""

import json
import os
import shutil
import sys
import tempfile
from functools import partial
from pathlib import Path

import torch
from lightning.pytorch.callbacks import ModelCheckpoint

from lightning_drmad import (
    L1,
    L2,
    DrMAD,
    Exact,
    ExampleWeights,
    Free,
    Frozen,
    Implicit,
    LearningRate,
    MetaAdam,
    Online,
    PaperLine,
    Scale,
    Sharing,
    save_values,
)
from tests.kinds.test_kinds import Weighted
from tests.meta.test_meta_trainer import column, tune
from tests.support.command import losses, results, run
from tests.support.models import Case, Net, mlp, train_loader, val_loader
from tests.support.project import MINE, write_project


class Shifted(Weighted):
    def configure_hyperparameters(self):
        return {"x": ExampleWeights(), "shift": Free(0.1)}

    def training_step(self, batch, batch_idx):
        return super().training_step((batch[0] + self.hyper["shift"], batch[1]), batch_idx)


def trained_by(optimizer, *layers):
    return lambda: Net(mlp(*(layer() for layer in layers)), partial(optimizer, lr=0.003))


def l2(**options):
    return DrMAD({"l2": L2(init=0.05)}, **options)


#: By checkpoint: the model, the callback, the step at which it was saved, and the length of the fit.
FITS = {
    "exact": (trained_by(torch.optim.Adam, partial(torch.nn.BatchNorm1d, 6)), lambda: l2(reverse=Exact()), 8, 12),
    "exact_rate": (Net, lambda: DrMAD({"lr": LearningRate(knots=3), "s": Scale(init=1.2)}, reverse=Exact()), 8, 12),
    "exact_rmsprop": (trained_by(torch.optim.RMSprop), lambda: l2(reverse=Exact()), 8, 12),
    "exact_adagrad": (trained_by(torch.optim.Adagrad), lambda: l2(reverse=Exact()), 8, 12),
    "exact_nadam": (trained_by(torch.optim.NAdam), lambda: l2(reverse=Exact()), 8, 12),
    "shortcut": (Shifted, l2, 20, 40),
    "shortcut_adam": (trained_by(torch.optim.Adam), l2, 60, 80),
    "shortcut_adam_long": (trained_by(torch.optim.Adam), l2, 60, 700),
    "implicit": (Net, lambda: l2(reverse=Implicit()), 8, 12),
    "paper_line": (Net, lambda: l2(reverse=PaperLine()), 20, 40),
    "online": (Shifted, lambda: Online({"l2": L2(), "l1": L1(init=0.01, towards="first")}), 40, 100),
    "frozen": (Net, lambda: Frozen({"share": Sharing(init=0.2, params="net.2.weight"), "l2": L2()}), 8, 12),
}
EVERY_KIND = {
    "l2": L2(),
    "l1": L1(towards="first", bounds=(None, 1.0)),
    "s": Scale(params="net.0.weight"),
    "share": Sharing(params="net.2.weight"),
    "lr": LearningRate(knots=2),
}
#: By state file: the steps that were done, and the arguments of `tune`.
TUNINGS = {
    "before_the_warm_start": (0, {"declared": {"l2": L2()}}),
    "penalties": (2, {"declared": {"l2": L2()}}),
    "own_optimizer": (1, {"optimizer": MetaAdam}),
    "every_kind": (1, {"model": Shifted, "declared": EVERY_KIND, "reverse": Exact()}),
}


def fit(name, *callbacks, **options):
    """What the fit ends with: its weights, its values, and any hypergradients."""
    model, callback, _, steps = FITS[name]
    settings = {"max_steps": steps, "enable_checkpointing": bool(callbacks)}
    case, callback = Case(model, lambda: (train_loader(shuffle=False), val_loader()), settings), callback()
    model, _ = case.fit(callback, *callbacks, **options)
    found = {"weights": dict(model.state_dict()), "values": dict(callback.values)}
    return found | ({"hypergradients": callback.hypergradients} if isinstance(callback, DrMAD) else {})


def tuning_losses(name, state_path):
    return column(tune(steps=4, state_path=state_path, **TUNINGS[name][1])[0], "val_loss")


class Saving(ModelCheckpoint):
    def state_dict(self):
        return {}  # it would name this machine's folders


def write(folder):
    ends = {}
    for name, (_, _, saved_at, _) in FITS.items():
        fit(name, Saving(name, "{step}", save_top_k=-1, every_n_epochs=saved_at // 4))
        ends[name] = fit(name, ckpt_path=shutil.copy(f"{name}/step={saved_at}.ckpt", folder / f"{name}.ckpt"))
    for name, (done, arguments) in TUNINGS.items():
        result, _, _ = tune(steps=done, state_path=folder / f"{name}.pt", **arguments)
        ends[name] = tuning_losses(name, shutil.copy(folder / f"{name}.pt", "."))
    save_values(result.hyperparameters, folder / "values.pt")
    ends["values"] = dict(result.hyperparameters)
    write_project()
    run(*MINE, "hydra.run.dir=job", "logger=wandb", "meta.steps=1")
    (folder / "job").mkdir()
    for name in ("state.pt", "result.json", "wandb_run.json", "values.pt"):
        shutil.copy(f"job/{name}", folder / "job")
    command = json.loads(Path("job/command.json").read_text()) | {"working_folder": ".", "flags": []}
    (folder / "job/command.json").write_text(json.dumps(command, indent=2))
    run("resume=job", "meta.steps=3")
    ends["job"] = losses(results()[0])
    torch.save(ends, folder / "carried_on.pt")


def store(write):
    """Let `write` fill the new folder that the command line names, working in a temporary one."""
    import tests.conftest  # noqa: F401  it keeps W&B offline

    target = Path(sys.argv[1]).resolve()
    target.mkdir()
    os.chdir(tempfile.mkdtemp())
    write(target)


if __name__ == "__main__":
    store(write)
