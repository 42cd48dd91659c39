"""`Online({"l2": L2()})` on digits of which half the pixels are noise, scored by the best single strength."""

from __future__ import annotations

import copy
import math
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import torch
from lightning.pytorch import Callback
from lightning_drmad.recipes.classifiers import Classifier
from lightning_drmad.recipes.digits import Digits
from torch import nn
from torch.nn import functional as F
from torch.utils.data import Subset

from benchmarks import ours
from benchmarks.baselines import FOLDER
from benchmarks.cases import ONLINE, PLAIN, Baseline, Case, Figures, Method, best_on_validation, timed
from benchmarks.digit_workloads import WORKLOADS, part
from lightning_drmad import L2, DrMAD, MetaTrainer, Online

_NOISY = WORKLOADS["noisy"]
_STRENGTHS = (1e-5, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2)
_BEST_SINGLE = "best-single"


def noisy_pixels(_: Path) -> list[Case]:
    measures: dict[str, Method] = {PLAIN: _fit, _BEST_SINGLE: _best_single, "best-single-refit": _best_single_refit}
    baselines = {name: Baseline(FOLDER / "noisy_pixels.json", name, measure) for name, measure in measures.items()}
    methods: dict[str, Method] = {
        ONLINE: _online,
        "meta": _meta_trainer,
        "meta-refit": partial(_meta_trainer, refit=True),
    }
    return [Case("noisy", "customary", _fit, baselines, methods, _BEST_SINGLE)]


@cache
def _digits(seed: int) -> Digits:
    return _NOISY.data(None, seed)


def _model(seed: int) -> Classifier:
    return Classifier(_NOISY.net(seed), 10, _NOISY.optimizer())


@torch.no_grad()
def _figures(net: nn.Module, data: Digits, seconds: float | None = None) -> Figures:
    val_images, val_labels = part(data, "val")
    images, labels = part(data, "test")
    logits = net.eval()(images)
    return Figures(
        test=float(F.cross_entropy(logits, labels)),
        val=float(F.cross_entropy(net(val_images), val_labels)),
        error=float((logits.argmax(1) != labels).float().mean()),
        seconds=seconds,
    )


def _fit(seed: int, *callbacks: Callback) -> Figures:
    data = _digits(seed)
    model = _model(seed)
    return _figures(model.net, data, timed(ours.trainer(_NOISY, *callbacks).fit, model, data))


def _online(seed: int) -> Figures:
    return _fit(seed, Online({"l2": L2()}, monitor="val/loss"))


def _meta_trainer(seed: int, refit: bool = False) -> Figures:
    data = _digits(seed)
    model = _model(seed)
    tuner = MetaTrainer(partial(ours.trainer, _NOISY), DrMAD({"l2": L2()}, monitor="val/loss"), progress=False)
    return _figures(model.net, data, timed(tuner.fit, model, data, refit=refit))


def _penalised(seed: int, strength: float, rows: Digits) -> Figures:
    net = _NOISY.net(seed)
    ours.train(_NOISY, net, rows, replace(_NOISY, log_strength=math.log(strength)).log_strengths(net))
    return _figures(net, _digits(seed))


@cache
def _best_strength(seed: int) -> tuple[float, Figures]:
    return best_on_validation({strength: _penalised(seed, strength, _digits(seed)) for strength in _STRENGTHS})


def _best_single(seed: int) -> Figures:
    return _best_strength(seed)[1]


def _best_single_refit(seed: int) -> Figures:
    """That strength, trained once more with the validation rows added."""
    data = _digits(seed)
    pooled = copy.copy(data)
    pooled.train = Subset(data.train.dataset, range(len(data.train) + len(data.val)))
    return replace(_penalised(seed, _best_strength(seed)[0], pooled), val=None)
