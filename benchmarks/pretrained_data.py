"""The inputs of the pretrained models, with their labels. `benchmarks.data_folder` says where the files come from.

A part is "train" or "test".
"""

from __future__ import annotations

import csv
import zipfile
from functools import cache
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from transformers import AutoTokenizer

from benchmarks.data_folder import located
from benchmarks.pretrained_models import MINILM
from benchmarks.text_data import reviews

Examples = tuple[Tensor, Tensor]
_MOST_TOKENS, _PIXELS, _TEST_SENTENCES = 32, 64, 1000


@cache
def questions(data: Path, part: str) -> Examples:
    """Banking77, as MiniLM's tokens."""
    with located(data, f"banking77/{part}.csv").open(newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    return _tokens([row["text"] for row in rows]), _numbered([row["category"] for row in rows])


@cache
def sentences(data: Path, part: str) -> Examples:
    """Review sentences, as MiniLM's tokens. They come with no split, so a fixed random third is the test part."""
    texts, labels, _ = map(list, zip(*reviews(data)))
    order = torch.randperm(len(texts), generator=torch.Generator().manual_seed(0))
    rows = order[:_TEST_SENTENCES] if part == "test" else order[_TEST_SENTENCES:]
    return _tokens(texts)[rows], _numbered(labels)[rows]


@cache
def pictures(data: Path, part: str) -> Examples:
    """CIFAR-10, enlarged and scaled as for ImageNet."""
    with zipfile.ZipFile(located(data, "cifar10/images.zip")) as archive:
        names = sorted(name for name in archive.namelist() if f"{part}/" in name and name.endswith(".jpg"))
        opened = (Image.open(archive.open(name)).convert("RGB").resize((_PIXELS, _PIXELS)) for name in names)
        images = np.stack([np.asarray(image) for image in opened])
    scaled = (torch.tensor(images) / 255 - torch.tensor([0.485, 0.456, 0.406])) / torch.tensor([0.229, 0.224, 0.225])
    return scaled.permute(0, 3, 1, 2).contiguous(), _numbered([name.split("/")[-2] for name in names])


def _tokens(texts: list[str]) -> Tensor:
    options = {"padding": True, "truncation": True, "max_length": _MOST_TOKENS, "return_tensors": "pt"}
    return AutoTokenizer.from_pretrained(MINILM)(texts, **options)["input_ids"]


def _numbered(labels: list[str]) -> Tensor:
    return torch.tensor(np.unique(labels, return_inverse=True)[1])
