"""Turns files of the data folder into tensors. `benchmarks.data_folder` says where the files come from."""

from __future__ import annotations

import gzip
from collections.abc import Collection, Sequence
from pathlib import Path

import torch
from torch import Tensor

from benchmarks.data_folder import located
from benchmarks.workloads.base import Examples, Parts

PADDING, _UNKNOWN = 0, 1


def unzipped(folder: Path, name: str) -> bytes:
    return gzip.decompress(located(folder, name).read_bytes())


def lines(folder: Path, name: str) -> list[str]:
    return unzipped(folder, name).decode().splitlines()


def split(examples: Examples, *sizes: int) -> Parts:
    """Random disjoint parts, which are the same on every seed."""
    order = torch.randperm(len(examples[0]), generator=torch.Generator().manual_seed(0))
    return [tuple(tensor[rows] for tensor in examples) for rows in order[: sum(sizes)].split(sizes)]


def encoded(sequences: Sequence[Sequence[str]], length: int, known: Collection[str] = ()) -> Tensor:
    """The indices of the symbols, cut or padded to `length`. By default, every symbol that occurs is known."""
    symbols = sorted(known or {symbol for sequence in sequences for symbol in sequence})
    index = {symbol: place for place, symbol in enumerate(symbols, start=_UNKNOWN + 1)}
    rows = [[index.get(symbol, _UNKNOWN) for symbol in sequence[:length]] for sequence in sequences]
    return torch.tensor([row + [PADDING] * (length - len(row)) for row in rows])
