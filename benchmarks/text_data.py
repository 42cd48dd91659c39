"""Labelled text as TF-IDF features, with training labels that are partly wrong.

The data folder holds news/hausa and news/yoruba, from data/ of uds-lsv/transfer-distant-transformer-african on GitHub
(Hedderich et al., 2020), and sentiment/, from UCI's Sentiment Labelled Sentences (Kotzias et al., 2015).
"""

from __future__ import annotations

import csv
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from sklearn.feature_extraction.text import CountVectorizer, TfidfVectorizer
from torch import Tensor

from benchmarks.data_folder import located

Part = tuple[Tensor, Tensor]
SITES = ("amazon_cells", "imdb", "yelp")
FEATURES = 2000


class Noisy(NamedTuple):
    """Inputs and labels. Those of validation and test are right."""

    train: Part
    val: Part
    test: Part
    true_labels: Tensor  # of the training examples
    sources: list[str] | None = None

    @property
    def is_wrong(self) -> Tensor:
        return self.train[1] != self.true_labels


def _features(*texts: list[str]) -> list[Tensor]:
    """The character n-grams that are commonest in the first list."""
    counter = CountVectorizer(analyzer="char_wb", ngram_range=(2, 4))
    counts = np.ravel(counter.fit_transform(texts[0]).sum(0))
    commonest = np.argsort(-counts, kind="stable")[:FEATURES]  # `max_features` breaks ties differently on each CPU
    vocabulary = counter.get_feature_names_out()[np.sort(commonest)]
    tfidf = TfidfVectorizer(analyzer=counter.build_analyzer(), vocabulary=vocabulary, sublinear_tf=True).fit(texts[0])
    return [torch.tensor(tfidf.transform(part).toarray(), dtype=torch.float32) for part in texts]


@cache
def news(data: Path, language: str) -> Noisy:
    """Headlines whose training labels come from keyword rules."""
    parts = []
    for name in ("train_clean_noisy_labels", "dev", "test", "train_clean"):
        with (data / "news" / language / f"{name}.tsv").open(newline="", encoding="utf-8") as file:
            parts.append(list(csv.DictReader(file, delimiter="\t")))
    classes = sorted({row["label"] for part in parts for row in part})
    labels = [torch.tensor([classes.index(row["label"]) for row in part]) for part in parts]
    train, val, test = zip(_features(*([row["news_title"] for row in part] for part in parts[:3])), labels)
    return Noisy(train, val, test, labels[3])


def reviews(data: Path) -> list[tuple[str, ...]]:
    """Each sentence, its label and its site."""
    return [
        (*line.rsplit("\t", 1), site)
        for site in SITES
        for line in located(data, f"sentiment/{site}_labelled.txt").read_bytes().decode().split("\n")
        if line
    ]


@cache
def sentiment(data: Path, seed: int) -> Noisy:
    """Sentences from three sites, split 60, 15 and 25%. The seed picks one site, whose training labels are shuffled."""
    rows = reviews(data)
    random = np.random.default_rng(seed)
    parts = [[rows[i] for i in part] for part in np.split(random.permutation(len(rows)), [1800, 2250])]
    labels = [torch.tensor([int(row[1]) for row in part]) for part in parts]
    sources, given = [row[2] for row in parts[0]], labels[0].clone()
    spoiled = np.flatnonzero(np.array(sources) == spoiled_site(seed))
    given[spoiled] = given[random.permutation(spoiled)]
    train, val, test = zip(_features(*([row[0] for row in part] for part in parts)), (given, *labels[1:]))
    return Noisy(train, val, test, labels[0], sources)


def spoiled_site(seed: int) -> str:
    return SITES[seed % len(SITES)]
