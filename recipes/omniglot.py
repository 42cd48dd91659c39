"""Omniglot (Lake, Salakhutdinov and Tenenbaum) as ten tasks: five alphabets, upright and rotated."""

from __future__ import annotations

import io
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path, PurePosixPath

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from PIL import Image
from torch import Tensor
from torch.utils.data import DataLoader

from lightning_drmad import DrMADError

from .batches import Rows, loader_of
from .downloads import MOST_BYTES, download

MIRROR = "https://raw.githubusercontent.com/brendenlake/omniglot/master/python/"
CHECKSUMS = {
    "images_background_small1.zip": "e704a628b5459e08445c13499850abc4",
    "images_background_small2.zip": "b75a71a51d3b13f821f212756fe481fd",
}
FULL_CHECKSUMS = {
    "images_background.zip": "68d2efa1b9178cc56df9314c21c6e718",
    "images_evaluation.zip": "6b91aef0f799c5bb55b94e3f2daec811",
}
_IN_THE_SMALL_SETS = {
    "Balinese",
    "Early_Aramaic",
    "Greek",
    "Japanese_(katakana)",
    "Korean",
    "Latin",
    "Sanskrit",
    "Tagalog",
}
# Of the eight in the small sets, the five whose pixel covariances agree most when upright and least when rotated.
ALPHABETS = ("Balinese", "Greek", "Korean", "Latin", "Sanskrit")
CLASSES = 55
NO_LABEL = -100  # what cross_entropy ignores
_WIDEST = 1000  # a drawing has 105 pixels a side
_DRAWINGS = {"train": slice(0, 10), "val": slice(10, 12), "test": slice(12, 15)}

# Image files by alphabet, character and file name.
Files = dict[str, dict[str, dict[str, bytes]]]


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    # Only a read with a length is bounded, and only for these two methods.
    if archive.getinfo(name).compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise DrMADError(f"{archive.filename} is not an ordinary deflated zip. Unpack it in its folder, and delete it.")
    with archive.open(name) as file:
        return file.read(archive.getinfo(name).file_size + 1)


def _files_in(folder: Path, alphabets: Sequence[str]) -> Files:
    found: Files = defaultdict(lambda: defaultdict(dict))
    for path in (path for alphabet in alphabets for path in folder.glob(f"**/{alphabet}/character*/[!.]*.png")):
        found[path.parts[-3]][path.parts[-2]][path.name] = path.read_bytes()
    for path in sorted(folder.glob("**/images_*.zip")):
        try:
            with zipfile.ZipFile(path) as archive:
                if sum(member.file_size for member in archive.infolist()) > MOST_BYTES:
                    raise DrMADError(f"{path} unpacks past the limit of {MOST_BYTES:,} bytes. Replace it.")
                for name in archive.namelist():
                    parts = PurePosixPath(name).parts
                    if len(parts) > 2 and parts[-3] in alphabets and name.endswith(".png") and parts[-1][0] != ".":
                        found[parts[-3]][parts[-2]][parts[-1]] = _member(archive, name)
        except (zipfile.BadZipFile, zlib.error) as error:
            raise DrMADError(f"{path} is truncated or corrupt. Replace it, or delete it to download it.") from error
    return found


def read_alphabets(root: str, alphabets: Sequence[str], mirror: str | None) -> list[Tensor]:
    """For each alphabet, 28×28 images of ink by character and drawing, from zipped or unpacked files."""
    folder = Path(root).expanduser()
    archives = CHECKSUMS if set(alphabets) <= _IN_THE_SMALL_SETS else FULL_CHECKSUMS
    advice = f"Put {' and '.join(archives)}, zipped or unpacked, in {folder.resolve()}, or set data.root."
    found = _files_in(folder, alphabets)
    for name, checksum in archives.items():
        if mirror is not None and set(alphabets) - set(found) and not (folder / name).exists():
            download(f"{mirror.rstrip('/')}/{name}", folder / name, checksum, advice=advice)
            found = _files_in(folder, alphabets)
    if missing := [alphabet for alphabet in alphabets if alphabet not in found]:
        raise DrMADError(f"The Omniglot alphabets {', '.join(missing)} are missing. {advice}")
    try:
        return [
            torch.stack([torch.stack([_ink(f[n]) for n in sorted(f)]) for _, f in sorted(found[alphabet].items())])
            for alphabet in alphabets
        ]
    except (OSError, RuntimeError, Image.DecompressionBombError) as error:
        raise DrMADError(f"Omniglot in {folder} has missing or corrupt drawings ({error}). {advice}") from error


def _ink(content: bytes) -> Tensor:
    image = Image.open(io.BytesIO(content))
    if max(image.size) > _WIDEST:
        raise OSError(f"one is over the limit of {_WIDEST} pixels a side")
    return 1 - torch.from_numpy(np.array(image.convert("L").resize((28, 28), Image.Resampling.BOX))).float() / 255


class Omniglot(LightningDataModule):
    """Row i holds each task's i-th example. Tasks with fewer are padded with `NO_LABEL`; a batch is all the rows.

    With `quarter_turn`, as in the published run, an alphabet's copy is on its side and keeps its labels and drawings.
    With `half_turn` it is upside down instead. With neither, it is on its side, with labels and drawings of its own.

    Each writer's drawings all go to training, to validation or to test. With `split_by_character`, as in the published
    run, only the first fifteen writers take part, and each character's drawings are divided on their own.
    """

    def __init__(
        self,
        *,
        root: str,
        alphabets: Sequence[str] = ALPHABETS,
        mirror: str | None = MIRROR,
        seed: int = 0,
        half_turn: bool = False,
        quarter_turn: bool = False,
        split_by_character: bool = False,
    ) -> None:
        super().__init__()
        if half_turn and quarter_turn:
            raise DrMADError("The copies take one turn. Switch off data.half_turn or data.quarter_turn.")
        turns = 2 * half_turn + quarter_turn
        generator = torch.Generator().manual_seed(seed)
        writers = _DRAWINGS["test"].stop if split_by_character else None
        upright = [images[:, :writers] for images in read_alphabets(root, alphabets, mirror)]
        self.task_names = [*alphabets, *(f"{name}, rotated" for name in alphabets)]

        def shuffled(images: Tensor) -> tuple[Tensor, Tensor]:
            groups = images.split(1) if split_by_character else [images]
            mixed = [group[:, torch.randperm(images.shape[1], generator=generator)] for group in groups]
            return torch.cat(mixed), torch.randperm(CLASSES, generator=generator)

        tasks = [shuffled(images) for images in upright]
        if turns:
            tasks += [(images.rot90(turns, (2, 3)), names) for images, names in tasks]
        else:
            tasks += [shuffled(images.rot90(1, (2, 3))) for images in upright]
        means = [images[:, _DRAWINGS["train"]].mean((0, 1)) for images, _ in tasks]
        if turns:
            means = [torch.cat([images[:, _DRAWINGS["train"]] for images, _ in tasks]).mean((0, 1))] * len(tasks)
        self.rows = {}
        for part, drawings in _DRAWINGS.items():
            inputs, labels = [], []
            for (images, names), mean in zip(tasks, means):
                chosen = images[:, drawings] - mean
                inputs.append(chosen.reshape(-1, 784))
                labels.append(names[: len(images)].repeat_interleave(chosen.shape[1]))
            pad = torch.nn.utils.rnn.pad_sequence
            self.rows[part] = Rows(pad(inputs), pad(labels, padding_value=NO_LABEL))

    def train_dataloader(self) -> DataLoader:
        return loader_of(self.rows["train"], len(self.rows["train"]) + len(self.rows["val"]))  # a refit's too

    def val_dataloader(self) -> DataLoader:
        return loader_of(self.rows["val"], len(self.rows["val"]))

    def test_dataloader(self) -> DataLoader:
        return loader_of(self.rows["test"], len(self.rows["test"]))
