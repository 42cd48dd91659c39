"""The workloads' starts and protocol, and the rivals' averaging."""

import pickle
from collections import Counter
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from torch import nn

from benchmarks.data_folder import MissingData
from benchmarks.families import cases_of
from benchmarks.workloads import WORKLOADS
from benchmarks.workloads.averaging import RunningAverage
from benchmarks.workloads.base import Settings, Workload, regressed
from benchmarks.workloads.protocol import Training


class Line(Workload):
    customary = Settings(lr=0.3, steps=20, batch=8)

    @staticmethod
    def read(folder):
        parts = torch.randn(3, 64, 4, generator=torch.Generator().manual_seed(0))
        return [(inputs, inputs.sum(1)) for inputs in parts]

    def build(self):
        self.net = nn.Sequential(nn.BatchNorm1d(4), nn.Dropout(self.settings.dropout), nn.Linear(4, 1))

    def loss_and_error(self, batch):
        return regressed(self.net(batch[0])[:, 0], batch[1])


def test_three_starts_share_the_swept_fit_as_their_reference_and_the_patient_has_its_own():
    cases = pickle.loads(pickle.dumps(cases_of("workloads", Path())))
    assert Counter(case.start for case in cases) == {"customary": 12, "swept": 12, "too-high": 12, "patient": 8}
    vae = {case.start: case for case in cases if case.task == "Vae"}
    assert [case.baselines[case.reference].name for case in vae.values()] == ["Vae, swept"] * 3 + ["Vae, patient"]
    swept, too_high = (vae[start].fit.__self__.settings for start in ("swept", "too-high"))
    assert too_high == replace(swept, lr=5 * swept.lr)


def test_missing_data_is_named_with_the_remedy():
    with pytest.raises(MissingData, match=r"absent\. Set --data"):
        cases_of("workloads", Path("absent"))
    with pytest.raises(MissingData, match="shakespeare"):
        cases_of("workloads", Path())[0].fit(0)


def test_the_average_weighs_each_step_by_its_power():
    values, average = torch.randn(30, 3, dtype=torch.float64), RunningAverage(5)
    for step, value in enumerate(values):
        average.add({"weight": value, "count": torch.tensor(step)})
    weights = torch.arange(1.0, 31, dtype=torch.float64) ** 5
    assert torch.allclose(average.state["weight"], weights @ values / weights.sum())
    assert average.state["count"] == 29


def test_averaging_leaves_training_alone_and_keeps_something_better():
    training = Training(Line, Path(), Line.customary)
    plain, averaged = training.fit(0), training.averaged_fit(0)
    assert averaged.last == plain.last
    assert averaged.val < plain.val


@pytest.mark.parametrize("workload", WORKLOADS)
def test_each_workload_reads_its_data_and_has_a_loss(workload, full_data):
    training = Training(workload, full_data, workload.customary)
    try:
        batch = next(iter(training.loaders()[0]))
    except MissingData as error:
        pytest.skip(str(error))
    assert training.model().training_step(batch, 0).isfinite()
