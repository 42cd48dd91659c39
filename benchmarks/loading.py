"""Training plus `Shortcut` beside a plain fit, where loading examples is the slow part."""

from __future__ import annotations

import time
from dataclasses import replace

from lightning_drmad.recipes.classifiers import Classifier
from torch import Tensor
from torch.utils.data import DataLoader, TensorDataset

from benchmarks import ours
from benchmarks.measure import prepare
from benchmarks.workloads import WORKLOADS, part
from lightning_drmad import Shortcut

_WORKLOAD = replace(WORKLOADS["noisy"], steps=500, batch_size=20)
_WORKERS, _SECONDS_EACH = 4, 0.004


class _Slow(TensorDataset):
    def __getitem__(self, index: int) -> tuple[Tensor, ...]:
        time.sleep(_SECONDS_EACH)
        return super().__getitem__(index)


def main() -> None:
    prepare(threads=1)
    data, seconds = _WORKLOAD.data(None), []
    for callbacks in ([], [ours.callback(_WORKLOAD, Shortcut())]):
        rows = _Slow(*part(data, "train")), _Slow(*(column[:500] for column in part(data, "val")))
        train, val = [DataLoader(each, _WORKLOAD.batch_size, num_workers=_WORKERS) for each in rows]
        model, started = Classifier(_WORKLOAD.net(), 10, _WORKLOAD.optimizer()), time.perf_counter()
        ours.trainer(_WORKLOAD, *callbacks).fit(model, train, val)
        seconds.append(time.perf_counter() - started)
    print(f"Plain fit {seconds[0]:.1f} s; with Shortcut {seconds[1]:.1f} s; ratio {seconds[1] / seconds[0]:.2f}.")


if __name__ == "__main__":
    main()
