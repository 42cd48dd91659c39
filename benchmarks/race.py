"""Test loss against wall time on noisy pixels, for this library, other gradient methods and searches.

Every method has the same time, holds out the same validation examples, and is credited at each moment with the test
result of the fit that it would pick then.
"""

from __future__ import annotations

import argparse
import copy
import time
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import count
from typing import Any, NamedTuple

import numpy as np
import torch
from lightning_drmad.recipes.classifiers import Classifier
from lightning_drmad.recipes.digits import Digits
from torch import nn
from torch.utils.data import Subset

from benchmarks import ours
from benchmarks.digit_workloads import WORKLOADS, part
from benchmarks.markdown import mean_and_deviation, table
from benchmarks.measure import RIVALS, in_a_new_process, prepare
from lightning_drmad import L2, Implicit, MetaAdam, MetaTrainer, Online, Shortcut
from lightning_drmad.objective.validation_data import HeldOut
from lightning_drmad.report.plots import panels, save

WORKLOAD = WORKLOADS["noisy"]
_RANGE = (-12.0, -2.0)


class Fit(NamedTuple):
    seconds: float
    score: float
    test_loss: float
    test_error: float


def _measured(net: nn.Module, data: Digits, started: float, score_on: torch.Tensor | slice) -> Fit:
    with torch.no_grad():
        (x, y), (test_x, test_y) = part(data, "val"), part(data, "test")
        score, logits = nn.functional.cross_entropy(net(x[score_on]), y[score_on]), net(test_x)
        error = (logits.argmax(1) != test_y).float().mean()
        return Fit(
            time.perf_counter() - started,
            float(score),
            float(nn.functional.cross_entropy(logits, test_y)),
            float(error),
        )


def _drmad(reverse: Any, data: Digits, seed: int) -> list[Fit]:
    tuner = MetaTrainer(
        lambda: ours.trainer(WORKLOAD), ours.callback(WORKLOAD, reverse), optimizer=MetaAdam, progress=False
    )
    history = tuner.fit(Classifier(WORKLOAD.net(seed), 10, WORKLOAD.optimizer()), data).history
    times = np.cumsum([entry["seconds"] for entry in history])
    return [Fit(t, e["held_out_loss"], e["test_loss"], e["test_error"]) for t, e in zip(times, history)]


def _online(data: Digits, seed: int) -> Iterator[Fit]:
    """Two fits. It holds nothing out, so the later one is always the pick."""
    online, started = Online({"l2": L2(init=WORKLOAD.strength)}, monitor="val/loss"), time.perf_counter()
    for number in range(2):
        net = WORKLOAD.net(seed)
        ours.trainer(WORKLOAD, online).fit(Classifier(net, 10, WORKLOAD.optimizer()), data)
        yield _measured(net, data, started, slice(None))._replace(score=-number)


def _by_gradient(name: str, data: Digits, seed: int) -> Iterator[Fit]:
    """With this library's meta-optimizer, so that only the hypergradient differs."""
    held = torch.tensor(HeldOut(0.2).mask([1] * len(data.val)))
    data, rows = copy.deepcopy(data), range(len(data.train), len(data.train) + len(data.val))
    order, free = rows.start + held.int().argsort(stable=True), int((~held).sum())
    data.images[rows.start : rows.stop], data.labels[rows.start : rows.stop] = data.images[order], data.labels[order]
    tuning = copy.copy(data)
    tuning.val = Subset(data.val.dataset, rows[:free])
    strengths = WORKLOAD.log_strengths(WORKLOAD.net(seed))
    optimizer, started = MetaAdam(list(strengths.values())), time.perf_counter()
    while True:
        net = WORKLOAD.net(seed)
        gradients = RIVALS[name](WORKLOAD, net, tuning, strengths)
        yield _measured(net, data, started, slice(free, None))
        for key, theta in strengths.items():
            theta.grad = gradients[key].nan_to_num()
        optimizer.step()


def _trained(data: Digits, seed: int, by_layer: list[float], started: float) -> Fit:
    """A search needs no held-out part, so it picks on the whole validation set."""
    net = WORKLOAD.net(seed)
    ours.train(WORKLOAD, net, data, dict(zip(WORKLOAD.log_strengths(net), map(torch.tensor, by_layer))))
    return _measured(net, data, started, slice(None))


def _single_strength(data: Digits, seed: int) -> Iterator[Fit]:
    started = time.perf_counter()
    for depth in count(1):  # an ever finer grid
        for point in np.linspace(*_RANGE, 2**depth + 1)[1::2]:
            yield _trained(data, seed, [float(point)] * 4, started)


def _optuna(data: Digits, seed: int) -> Iterator[Fit]:
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study, started = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed)), time.perf_counter()
    while True:
        trial = study.ask()
        fit = _trained(data, seed, [trial.suggest_float(f"layer {n}", *_RANGE) for n in range(4)], started)
        study.tell(trial, fit.score)
        yield fit


OTHERS: dict[str, Callable[[Digits, int], Iterable[Fit]]] = {
    "DrMAD, Implicit": partial(_drmad, Implicit()),
    "Online": _online,
    "best single strength": _single_strength,
    "Optuna TPE, layer strengths": _optuna,
    **{name: partial(_by_gradient, name) for name in RIVALS},
}


def run(method: str, seed: int, seconds: float, threads: int) -> list[Fit]:
    """At each fit's end, the fit that would be picked then. The last fit may overrun, in the rival's favour."""
    prepare(threads)
    data, picked = WORKLOAD.data(None, seed), []
    best = None
    for fit in _drmad(Shortcut(), data, seed) if method == "DrMAD" else OTHERS[method](data, seed):
        best = fit if best is None or fit.score < best.score else best
        picked.append(best._replace(seconds=fit.seconds))
        if fit.seconds >= seconds:
            break
    return picked


def _row(method: str, runs: list[list[Fit]], ours_by_seed: list[list[Fit]]) -> list[str]:
    finals = [fits[-1] for fits in runs]
    shares = [
        next((fit.seconds for fit in own if fit.test_loss <= final.test_loss), np.inf) / final.seconds
        for own, final in zip(ours_by_seed, finals)
    ]
    return [
        method,
        f"{np.mean([len(fits) for fits in runs]):.0f}",
        f"{np.mean([final.seconds for final in finals]):.0f}",
        mean_and_deviation([final.test_loss for final in finals]),
        mean_and_deviation([100 * final.test_error for final in finals], ".1f"),
        "" if method == "DrMAD" else ", ".join("never" if np.isinf(share) else f"{share:.2f}" for share in shares),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--methods", nargs="+", choices=OTHERS, default=list(OTHERS))
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--plot", default="race.png")
    options = parser.parse_args()
    runs: dict[str, list[list[Fit]]] = {method: [] for method in ("DrMAD", *options.methods)}
    for seed in options.seeds:
        seconds = np.inf
        for method, found in runs.items():
            found.append(in_a_new_process(run, method, seed, seconds, options.threads))
            seconds = runs["DrMAD"][-1][-1].seconds
    header = ["Method", "Fits", "Seconds", "Test loss", "Test error, %", "Share of its time in which DrMAD matches it"]
    print(table(header, (_row(method, found, runs["DrMAD"]) for method, found in runs.items())))

    figure, (axes,) = panels(1, width=7.5, height=4)
    for colour, (method, found) in enumerate(runs.items()):
        for number, fits in enumerate(found):
            curve = [fit.seconds for fit in fits], [fit.test_loss for fit in fits]
            axes.step(*curve, where="post", color=f"C{colour}", alpha=0.8, label=None if number else method)
    axes.set(xlabel="seconds", ylabel="test loss of the pick so far", ylim=(None, 1.1), title="One line for each seed")
    figure.legend(loc="outside right upper", frameon=False)
    save(figure, options.plot)


if __name__ == "__main__":
    main()
