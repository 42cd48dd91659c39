"""A forecaster, a molecule regressor and a speech model."""

from __future__ import annotations

import csv
from pathlib import Path

import numpy as np
import torch
from torch import nn

from benchmarks.data_folder import located
from benchmarks.workloads.base import Examples, LossAndError, Parts, Settings, Workload, classified, regressed
from benchmarks.workloads.reading import PADDING, encoded, lines, split

_PAST, _FUTURE, _MONTH = 48, 12, 720  # hours
_READINGS = 7


class Forecaster(Workload):
    """Predicts twelve hours of a power transformer's seven readings from the 48 before, with an LSTM."""

    customary = Settings(decay=1e-4)

    @staticmethod
    def read(folder: Path) -> Parts:
        """Twelve months to train on, then four for validation and four for test, whose windows lie further apart."""
        rows = lines(folder, "series/ETTh1.csv.gz")[1:]
        series = torch.tensor(np.loadtxt(rows, np.float32, delimiter=",", usecols=range(1, 1 + _READINGS)))
        year = series[: 12 * _MONTH]
        series = (series - year.mean(0)) / year.std(0)
        periods = series[: 20 * _MONTH].split([12 * _MONTH, 4 * _MONTH, 4 * _MONTH])
        windows = (period.unfold(0, _PAST + _FUTURE, stride).mT for period, stride in zip(periods, (1, 7, 2)))
        return [(part[:, :_PAST], part[:, _PAST:]) for part in windows]

    def build(self) -> None:
        self.lstm = nn.LSTM(_READINGS, 48, batch_first=True)
        self.head = nn.Sequential(nn.Dropout(self.settings.dropout), nn.Linear(48, _FUTURE * _READINGS))

    def loss_and_error(self, batch: Examples) -> LossAndError:
        past, future = batch
        level = past.mean(1, keepdim=True)
        states, _ = self.lstm(past - level)
        return regressed(self.head(states[:, -1]).view(-1, _FUTURE, _READINGS) + level, future)


class Solubility(Workload):
    """Predicts a molecule's solubility by convolutions over its SMILES string."""

    customary = Settings(steps=400, schedule="cosine")

    @staticmethod
    def read(folder: Path) -> Parts:
        rows = list(csv.DictReader(lines(folder, "molecules/esol.csv.gz")))
        smiles = encoded([row["smiles"].strip() for row in rows], 64)
        measured = torch.tensor([float(row["measured log solubility in mols per litre"]) for row in rows])
        return split((smiles, (measured - measured.mean()) / measured.std()), 640, 160, 328)

    def build(self) -> None:
        self.atom = nn.Embedding(40, 16, PADDING)
        self.convs = nn.Sequential(
            nn.Conv1d(16, 32, 3, padding=1), nn.ReLU(), nn.Conv1d(32, 32, 3, padding=1), nn.ReLU()
        )
        self.head = nn.Sequential(nn.Dropout(self.settings.dropout), nn.Linear(32, 32), nn.ReLU(), nn.Linear(32, 1))

    def loss_and_error(self, batch: Examples) -> LossAndError:
        smiles, solubility = batch
        features = self.convs(self.atom(smiles).mT) * (smiles > PADDING)[:, None]
        return regressed(self.head(features.sum(2) / 16)[:, 0], solubility)


class Speech(Workload):
    """Recognises spoken digits from their spectrograms, by convolutions with BatchNorm."""

    customary = Settings(dropout=0.3)

    @staticmethod
    def read(folder: Path) -> Parts:
        with np.load(located(folder, "speech/spoken-digits.npz")) as file:
            examples = torch.tensor(file["spectrogram"]) / 50 - 1.5, torch.tensor(file["digit"])
        return split(examples, 1000, 300, 1700)

    def build(self) -> None:
        layers: list[nn.Module] = []
        for _ in range(3):
            layers += [nn.Conv1d(32, 32, 3, padding=1), nn.BatchNorm1d(32), nn.ReLU(), nn.MaxPool1d(2)]
        self.net = nn.Sequential(*layers, nn.Flatten(), nn.Dropout(self.settings.dropout), nn.Linear(128, 10))

    def loss_and_error(self, batch: Examples) -> LossAndError:
        spectrograms, digits = batch
        return classified(self.net(spectrograms), digits)
