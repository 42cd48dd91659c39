"""`held_out` keeps training examples back for a fit that has no validation loader."""

import pytest
from lightning.pytorch import LightningModule
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.utils.data import BatchSampler, DataLoader, DistributedSampler, IterableDataset, WeightedRandomSampler

from lightning_drmad import DrMADError, MetaTrainer, Online
from tests.support.held_out import Numbered, numbered, seen
from tests.support.models import WITHOUT_CODE, Case, seed, trainer, val_loader

pytestmark = pytest.mark.filterwarnings("ignore:(The penalty .* was still|The fit had only)")


class Buckets(BatchSampler):
    pass


LOADERS = {
    "in order": lambda rows: DataLoader(rows, 10),
    "shuffled": lambda rows: DataLoader(rows, 10, shuffle=True, drop_last=True),
    "weighted": lambda rows: DataLoader(rows, 10, sampler=WeightedRandomSampler([1.0] * len(rows), len(rows))),
    "distributed": lambda rows: DataLoader(rows, 10, sampler=DistributedSampler(rows, 1, 0)),
    "own batches": lambda rows: DataLoader(rows, batch_sampler=Buckets(range(len(rows)), 10, False)),
}


class NoValidationStep(Numbered):
    validation_step = LightningModule.validation_step


def forget():
    for rows in seen.values():
        rows.clear()


@pytest.fixture(autouse=True)
def nothing_seen():
    forget()


def case(model=Numbered, loader=LOADERS["shuffled"]):
    return Case(model, lambda: [loader(numbered())], {"max_steps": 150})


@pytest.mark.parametrize("name", LOADERS)
def test_the_examples_that_validate_never_train(name):
    case(loader=LOADERS[name]).fit(online := Online(held_out=0.2))
    assert len(seen[False]) == 40 and not seen[True] & seen[False] and len(seen[True]) > 155
    assert online.result.settings["lr"] > 1e-3


def test_without_a_validation_step_the_training_loss_is_logged():
    forget()
    saving = ModelCheckpoint(".", monitor="val_loss")
    model, fitted = case(NoValidationStep).fit(
        online := Online(held_out=0.2), saving, options={"enable_checkpointing": True}
    )
    assert not seen[True] & seen[False] and "validation_step" not in vars(model) and saving.best_model_score is not None
    expected = model.eval().loss(numbered()[sorted(seen[False])])
    assert online.result.metrics == {"val_loss": pytest.approx(float(expected), rel=1e-5)}
    assert fitted.callback_metrics["trains"] == 1


def test_a_resumed_fit_keeps_the_same_ones_back():
    saving = ModelCheckpoint(".", "{epoch}", save_top_k=-1)
    case().fit(
        Online(held_out=0.2), saving, options={"enable_checkpointing": True, "reload_dataloaders_every_n_epochs": 2}
    )
    case().fit(Online(held_out=0.2), ckpt_path="epoch=2.ckpt", **WITHOUT_CODE)
    assert len(seen[False]) == 40 and not seen[True] & seen[False]


@pytest.mark.parametrize("refit", [False, True])
def test_only_a_refit_trains_on_them(refit):
    seed()
    tuner = MetaTrainer(lambda: trainer(max_steps=40), Online(held_out=0.3), fits=2, progress=False)
    assert tuner.fit(NoValidationStep(), LOADERS["shuffled"](numbered()), refit=refit).verdict == "better"
    assert len(seen[True]) == (200 if refit else 141)


class Stream(IterableDataset):
    def __iter__(self):
        return iter(numbered())


@pytest.mark.parametrize(
    ("held_out", "data", "cause"),
    [
        (None, lambda: [DataLoader(numbered(), 10)], r"Online\(held_out=0.1\)"),
        (0.1, lambda: [DataLoader(numbered(), 10), val_loader()], "this one has some"),
        (0.1, lambda: [DataLoader(Stream(), 10)], "map-style"),
        (10, lambda: [], "such as 0.1"),
    ],
)
def test_what_cannot_work_is_named(held_out, data, cause):
    with pytest.raises(DrMADError, match=cause):
        Case(Numbered, data).fit(Online(held_out=held_out))
