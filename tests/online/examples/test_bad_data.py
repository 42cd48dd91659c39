"""`Online` with `ExampleWeights` on an unedited model: it finds bad data, harms no good data, and reports."""

import csv
import math
from dataclasses import replace
from functools import partial
from pathlib import Path

import pytest
import torch
import wandb
from lightning.pytorch.loggers import WandbLogger
from torch import nn
from torch.utils.data import DataLoader, TensorDataset
from torch.utils.flop_counter import FlopCounterMode

from lightning_drmad import DrMADError, ExampleWeights, Online, write_report
from tests.report.test_report import HOSTILE, Page
from tests.support.models import Case, Net, flat

COUNT, WRONG = 600, 180


class Classifier(Net):
    def __init__(self):
        net = nn.Sequential(nn.Linear(8, 32), nn.ReLU(), nn.Linear(32, 4))
        super().__init__(net, partial(torch.optim.Adam, lr=0.01))

    def loss(self, batch):
        return nn.functional.cross_entropy(self.net(batch[0]), batch[1])


def blobs(count, number, chances=(1.0, 1.0, 1.0, 1.0), wrong=0):
    """Four classes. The first `wrong` examples have the next class's label."""
    generator = torch.Generator().manual_seed(number)
    y = torch.tensor(chances).multinomial(count, replacement=True, generator=generator)
    x = torch.randn(count, 8, generator=generator) + 3 * nn.functional.one_hot(y, 8)
    return TensorDataset(x, (y + (torch.arange(count) < wrong)) % 4)


def training_on(rows, val=None, steps=200, **loading):
    def data():
        return DataLoader(rows, 30, shuffle=True, **loading), DataLoader(val or blobs(240, 2), 60)

    return Case(Classifier, data, {"max_steps": steps, "limit_val_batches": 0})


def loss_of(model, rows=None):
    return model.loss((rows or blobs(2000, 3)).tensors).item()


NOISY = training_on(blobs(COUNT, 1, wrong=WRONG))


@pytest.fixture(scope="module")
def tuned():
    model, _ = NOISY.fit(online := Online({"rows": ExampleWeights()}, average=False))
    return model, online.result


def test_wrong_labels_are_found_and_discounted(tuned):
    model, result = tuned
    assert sum(index < WRONG for index in result.examples()["index"][:WRONG]) > 0.9 * WRONG
    assert loss_of(model) < 0.5 * loss_of(NOISY.fit()[0]) and result.history[-1]["found_bad_data"]


def test_clean_data_is_left_alone():
    case = training_on(blobs(COUNT, 1))
    model, _ = case.fit(online := Online({"rows": ExampleWeights()}))
    assert loss_of(model) == pytest.approx(loss_of(case.fit()[0]), rel=0.01)
    assert not online.result.history[-1]["found_bad_data"]


def test_a_rare_class_is_not_erased():
    chances = (1.0, 1.0, 0.08, 1.0)
    x, y = blobs(COUNT, 1, chances).tensors
    noisy = torch.where((torch.arange(COUNT) < WRONG) & (y < 2), 1 - y, y)
    case = training_on(TensorDataset(x, noisy), blobs(240, 2, chances))
    model, _ = case.fit(online := Online({"rows": ExampleWeights()}))
    weights, (rare, _) = online.values["rows"].sigmoid(), blobs(300, 3, (0.0, 0.0, 1.0, 0.0)).tensors
    assert weights[noisy != y].mean() < 0.1 and weights[y == 2].max() >= 0.5
    found, plain = ((each.net(rare).argmax(1) == 2).float().mean() for each in (model, case.fit()[0]))
    assert found > 0.8 * plain


@pytest.mark.parametrize("share", [0.0, 0.1])
@pytest.mark.parametrize("wrong", [0, WRONG])
def test_a_class_that_validation_is_short_of_keeps_its_recall(share, wrong):
    def recall(number, *callbacks):
        x, y = blobs(COUNT, number, (1.0, 1.0, 0.5, 1.0)).tensors
        noisy = torch.where((torch.arange(COUNT) < wrong) & (y < 2), 1 - y, y)
        model, _ = training_on(TensorDataset(x, noisy), blobs(240, 9, (1.0, 1.0, share / 2, 1.0))).fit(*callbacks)
        return float((model.net(blobs(300, 8, (0.0, 0.0, 1.0, 0.0)).tensors[0]).argmax(1) == 2).float().mean())

    tuned = [recall(number, Online({"rows": ExampleWeights()})) for number in (1, 2)]
    assert sum(tuned) > 0.95 * sum(recall(number) for number in (1, 2))


def test_scores_come_without_a_change_to_training():
    model, _ = NOISY.fit(online := Online({"rows": ExampleWeights(apply=False)}, average=False))
    assert torch.equal(flat(model.state_dict()), flat(NOISY.fit()[0].state_dict()))
    assert sum(index < WRONG for index in online.result.examples()["index"][:WRONG]) > 0.85 * WRONG


def test_the_bad_source_gets_the_lowest_weight():
    sources = ["web"] * WRONG + ["shop", "lab"] * ((COUNT - WRONG) // 2)
    model, _ = NOISY.fit(online := Online({"source": ExampleWeights(groups=sources)}))
    weights = online.result.settings
    assert list(weights) == ["source/lab", "source/shop", "source/web"] and weights["source/web"] < 0.05
    assert online.result.examples()["group"][0] == "web" and loss_of(model) < 0.6 * loss_of(NOISY.fit()[0])


def test_a_class_that_training_lacks_is_weighted_up():
    rows = blobs(COUNT, 1, (1.0, 1.0, 0.06, 1.0))
    training_on(rows).fit(online := Online({"class": ExampleWeights(groups=rows.tensors[1])}))
    assert online.result.examples()["group"][-1] == "2" and online.result.settings["class/2"] > 0.8


@pytest.mark.slow
def test_a_million_examples_keep_to_the_ceiling_and_the_unscored_are_marked():
    def flops(*callbacks):
        with FlopCounterMode(display=False) as counter:
            case.fit(*callbacks)
        return counter.get_total_flops()

    class Deeper(Classifier):  # the first layer has no backward pass to its input, so it must not be most of the work
        def __init__(self):
            super().__init__()
            self.net.insert(2, nn.Sequential(nn.Linear(32, 32), nn.ReLU()))

    case = replace(training_on(blobs(10**6, 1, wrong=300_000), steps=400), model=Deeper)
    online = Online({"rows": ExampleWeights()})
    assert flops(online) < 1.5 * flops()
    table = online.result.examples()
    scored = sum(table["scored"])
    assert 2000 < scored < 10_000 and table["rank"][scored - 1 : scored + 1] == [scored, None]
    assert sum(index < 300_000 for index in table["index"][: scored // 5]) > 0.9 * scored / 5


def test_workers_change_nothing(tuned):
    training_on(blobs(COUNT, 1, wrong=WRONG), num_workers=1).fit(
        online := Online({"rows": ExampleWeights()}, average=False)
    )
    assert torch.equal(online.values["rows"], tuned[1].hyperparameters["rows"])


TEXTS = ["=1+1", "-2", 'a "quote",\nand a line', "größe", "@x", HOSTILE]


def test_the_file_has_every_example_and_text_stays_text(tuned):
    tuned[1].write_examples("out/examples.csv", show_example=lambda index: TEXTS[index % len(TEXTS)])
    with Path("out/examples.csv").open(newline="", encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert sorted(int(row["index"]) for row in rows) == list(range(COUNT))
    assert [float(row["weight"]) for row in rows] == sorted(float(row["weight"]) for row in rows)
    assert {row["example"] for row in rows} == {"'=1+1", "'-2", TEXTS[2], "größe", "'@x", HOSTILE}
    with pytest.raises(DrMADError, match=r"no 'other'.*rows"):
        tuned[1].examples("other")


@pytest.mark.parametrize("picture", [torch.rand(3, 9, 7), torch.rand(5, 5).numpy(), torch.ones(6, 6, 3).byte()])
def test_the_report_shows_the_suspects(tuned, picture):
    write_report(tuned[1], "report.html", show_example=lambda index: (picture, f"{HOSTILE} {index}"))
    worst = tuned[1].examples()["index"][0]
    assert f"{HOSTILE} {worst}" in Page("report.html").texts
    assert f'alt="Example {worst}"' in Path("report.html").read_text()


def test_wandb_shows_the_suspects(tuned, monkeypatch, tmp_path):
    for name in ("DATA", "CACHE", "CONFIG"):
        monkeypatch.setenv(f"WANDB_{name}_DIR", str(tmp_path))
    try:
        tuned[1].log_examples(WandbLogger(offline=True), show_example=lambda i: (torch.rand(4, 4), f"row {i}"), count=3)
    finally:
        wandb.finish()
        wandb.teardown()  # or the next test's run would go into this folder
    (table,) = Path().glob("wandb/offline*/files/media/table/suspects/*.json")
    assert f"row {tuned[1].examples()['index'][0]}" in table.read_text() and "picture" in table.read_text()


def test_a_failed_look_costs_only_itself():
    class Fails(Classifier):
        def validation_step(self, batch, batch_idx):
            self.log("val_loss", self.loss(batch) * (math.nan if self.global_step == 6 else 1))

    with pytest.warns(UserWarning, match="skipped.*not finite"):
        Case(Fails, NOISY.data, NOISY.options).fit(online := Online({"rows": ExampleWeights()}, average=False))
    assert all(online.result.examples()["scored"])
