"""Training plus `Shortcut` beside a plain fit, where loading examples is the slow part."""

from __future__ import annotations

import time
from dataclasses import replace

from lightning.pytorch import Callback
from lightning_drmad.recipes.classifiers import Classifier
from lightning_drmad.recipes.digits import Digits
from torch import Tensor
from torch.utils.data import DataLoader, TensorDataset

from benchmarks import ours
from benchmarks.digit_workloads import WORKLOADS, part
from benchmarks.markdown import median_and_range
from benchmarks.measure import prepare
from lightning_drmad import Shortcut

_WORKLOAD = replace(WORKLOADS["noisy"], steps=500, batch_size=20)
_WORKERS, _SECONDS_EACH, _REPEATS = 4, 0.004, 3


class _Slow(TensorDataset):
    def __getitem__(self, index: int) -> tuple[Tensor, ...]:
        time.sleep(_SECONDS_EACH)
        return super().__getitem__(index)


def _seconds(data: Digits, *callbacks: Callback) -> float:
    rows = _Slow(*part(data, "train")), _Slow(*(column[:500] for column in part(data, "val")))
    train, val = [DataLoader(each, _WORKLOAD.batch_size, num_workers=_WORKERS) for each in rows]
    model, started = Classifier(_WORKLOAD.net(), 10, _WORKLOAD.optimizer()), time.perf_counter()
    ours.trainer(_WORKLOAD, *callbacks).fit(model, train, val)
    return time.perf_counter() - started


def main() -> None:
    prepare(threads=1)
    data = _WORKLOAD.data(None)
    pairs = [(_seconds(data), _seconds(data, ours.callback(_WORKLOAD, Shortcut()))) for _ in range(_REPEATS)]
    plain, tuned = (median_and_range(each) for each in zip(*pairs))
    print(f"Plain fit {plain} s; with Shortcut {tuned} s; ratio {median_and_range([b / a for a, b in pairs])}.")


if __name__ == "__main__":
    main()
