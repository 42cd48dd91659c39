"""A GPT, a tagger and a sequence-to-sequence model."""

from __future__ import annotations

from collections import Counter
from pathlib import Path

import torch
from torch import nn

from benchmarks.workloads.base import Examples, LossAndError, Parts, Settings, Workload, classified
from benchmarks.workloads.reading import PADDING, encoded, lines, split, unzipped

_CONTEXT = 24  # characters
_LONGEST_SENTENCE = 32  # words


class Gpt(Workload):
    """Predicts the next character of Shakespeare."""

    customary = Settings(decay=0.1, batch=16, schedule="cosine")

    @staticmethod
    def read(folder: Path) -> Parts:
        sizes = [8000, 192, 1000]
        text = unzipped(folder, "text/shakespeare.txt.gz").decode()[: sum(sizes) * (_CONTEXT + 1)]
        passages = encoded([text], len(text)).view(-1, _CONTEXT + 1)
        return [(part,) for part in passages.split(sizes)]

    def build(self) -> None:
        self.token = nn.Embedding(70, 48)
        self.place = nn.Embedding(_CONTEXT, 48)
        self.head = nn.Sequential(nn.LayerNorm(48), nn.Linear(48, 70))
        self.blocks = nn.ModuleList(
            nn.TransformerEncoderLayer(48, 2, 96, self.settings.dropout, "gelu", batch_first=True, norm_first=True)
            for _ in range(2)
        )
        nn.init.normal_(self.token.weight, std=0.02)
        nn.init.normal_(self.place.weight, std=0.02)

    def loss_and_error(self, batch: Examples) -> LossAndError:
        (passages,) = batch
        hidden = self.token(passages[:, :-1]) + self.place.weight
        for block in self.blocks:
            mask = nn.Transformer.generate_square_subsequent_mask(_CONTEXT, hidden.device)
            hidden = block(hidden, mask, is_causal=True)
        return classified(self.head(hidden), passages[:, 1:])


class Tagger(Workload):
    """Tags the parts of speech in Afrikaans, with a bidirectional LSTM."""

    customary = Settings(dropout=0.3, batch=16)

    @staticmethod
    def read(folder: Path) -> Parts:
        """Words that occur only once in training count as unknown."""
        train, val, test = (_tagged_sentences(folder, part) for part in ("train", "dev", "test"))
        counts = Counter(word for sentence in train for word, _ in sentence)
        words = {word for word, count in counts.items() if count > 1}
        tags = {tag for sentence in train + val + test for _, tag in sentence}
        return [
            (
                encoded([[word for word, _ in sentence] for sentence in part], _LONGEST_SENTENCE, words),
                encoded([[tag for _, tag in sentence] for sentence in part], _LONGEST_SENTENCE, tags),
            )
            for part in (train, val[:200], test)
        ]

    def build(self) -> None:
        self.word = nn.Embedding(2400, 32, PADDING)
        self.lstm = nn.LSTM(32, 32, batch_first=True, bidirectional=True)
        self.drop = nn.Dropout(self.settings.dropout)
        self.head = nn.Linear(64, 20)

    def loss_and_error(self, batch: Examples) -> LossAndError:
        words, tags = batch
        states, _ = self.lstm(self.drop(self.word(words)))
        return classified(self.head(self.drop(states)), tags, PADDING)


def _tagged_sentences(folder: Path, part: str) -> list[list[tuple[str, str]]]:
    blocks = unzipped(folder, f"tags/afrikaans-{part}.tsv.gz").decode().strip().split("\n\n")
    sentences = ([line.split("\t") for line in block.split("\n")] for block in blocks)
    return [[(word.lower(), tag) for word, tag in sentence] for sentence in sentences]


class Pronouncer(Workload):
    """Turns an English word's spelling into phonemes, with an encoder, a decoder and attention."""

    @staticmethod
    def read(folder: Path) -> Parts:
        """Every eighth entry of the dictionary, if it is short and has no comment. Marks of stress are dropped."""
        words, sounds = [], []
        for line in lines(folder, "text/cmudict.txt.gz")[::8]:
            word, *phonemes = line.split()
            if word.isalpha() and len(word) <= 10 and len(phonemes) <= 9 and "#" not in phonemes:
                words.append(word)
                sounds.append(["<", *(phoneme.rstrip("012") for phoneme in phonemes), ">"])
        return split((encoded(words, 10), encoded(sounds, 11)), 8000, 384, 2000)

    def build(self) -> None:
        self.letter = nn.Embedding(32, 32, PADDING)
        self.sound = nn.Embedding(48, 32, PADDING)
        self.drop = nn.Dropout(self.settings.dropout)
        self.encoder = nn.LSTM(32, 32, batch_first=True, bidirectional=True)
        self.decoder = nn.LSTM(32, 64, batch_first=True)
        self.head = nn.Linear(128, 48)

    def loss_and_error(self, batch: Examples) -> LossAndError:
        words, sounds = batch
        keys, _ = self.encoder(self.drop(self.letter(words)))
        queries, _ = self.decoder(self.drop(self.sound(sounds[:, :-1])))
        attended = (queries @ keys.mT).softmax(-1) @ keys
        logits = self.head(self.drop(torch.cat([queries, attended], -1)))
        return classified(logits, sounds[:, 1:], PADDING)
