"""The weights of the training examples as a table, a CSV file and a list of suspects to look at."""

from __future__ import annotations

import csv
import io
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lightning_drmad.base.errors import DrMADError

Table = dict[str, list[Any]]
#: Takes an example's index, and returns text, a picture, or a tuple of those.
Show = Callable[[int], Any]
_LARGEST_PICTURE, _SMALLEST_PICTURE = 256, 84  # pixels a side


def table_of(name: str, value: Tensor, entry: Mapping[str, Any], unscored: int | None) -> Table:
    """The columns that `Result.examples` describes. `unscored` is one of the examples that were never scored."""
    labels = [key.partition("/")[2] for key in entry.get("settings", {}) if key.startswith(f"{name}/")]
    scored = torch.ones_like(value, dtype=torch.bool) if unscored is None or labels else value != value[unscored]
    order = value.where(scored, torch.inf).argsort(stable=True)
    ranks = [rank if is_scored else None for rank, is_scored in enumerate(scored[order].tolist(), 1)]
    first = {"group": [labels[place] for place in order]} if labels else {"index": order.tolist()}
    return {
        **first,
        "weight": value[order].double().sigmoid().tolist(),
        "rank": ranks,
        "scored": scored[order].tolist(),
    }


def as_csv(table: Table, show: Show | None) -> bytes:
    """The table as a file that spreadsheets open as it is. With `show`, a last column has each example's text."""
    if show is not None and "index" in table:
        table = table | {"example": [shown(show, index).text for index in table["index"]]}
    file = io.StringIO()
    writer = csv.writer(file)
    writer.writerow(table)
    writer.writerows([_as_text(cell) for cell in row] for row in zip(*table.values()))
    return file.getvalue().encode("utf-8-sig", "replace")  # without the mark, Excel guesses another encoding


def _as_text(cell: Any) -> Any:
    """A spreadsheet would run text that starts like a formula, so that gets an apostrophe first."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip(" ").startswith(tuple("=+-@\t\r\n")) else cell


class Shown(NamedTuple):
    """One example as the user's function shows it. The picture is a Pillow image, or None."""

    text: str
    picture: Any


def shown(show: Show, index: int) -> Shown:
    from PIL import Image

    try:
        found = show(index)
    except Exception as error:
        raise DrMADError(f"show_example failed for example {index}: {error!r}. It is given only the index.") from error
    texts, picture = [], None
    for part in found if isinstance(found, tuple) else (found,):
        if isinstance(part, Image.Image) or (isinstance(part, Tensor | np.ndarray) and part.ndim in (2, 3)):
            picture = _sized(part.convert("RGB") if isinstance(part, Image.Image) else Image.fromarray(_pixels(part)))
        else:
            texts.append(str(part.tolist() if isinstance(part, Tensor | np.ndarray) else part))
    return Shown(" · ".join(texts), picture)


def _pixels(array: Tensor | np.ndarray) -> np.ndarray:
    """Bytes in the shape (height, width) or (height, width, 3). Other numbers are stretched over that range."""
    pixels = array.detach().cpu() if isinstance(array, Tensor) else torch.from_numpy(array.copy())
    if pixels.ndim == 3:
        pixels = pixels if pixels.shape[2] in (1, 3, 4) and len(pixels) > 4 else pixels.permute(1, 2, 0)
        pixels = pixels[..., :3] if pixels.shape[2] >= 3 else pixels[..., 0]
    if pixels.dtype != torch.uint8:
        pixels = pixels.float().nan_to_num(0, 0, 0)
        pixels = ((pixels - pixels.min()) * 255 / (float(pixels.max() - pixels.min()) or 1)).byte()
    return pixels.contiguous().numpy()


def _sized(picture: Any) -> Any:
    from PIL import Image

    zoom = max(1, _SMALLEST_PICTURE // max(picture.size))
    picture = picture.resize((zoom * picture.width, zoom * picture.height), Image.Resampling.NEAREST)
    picture.thumbnail((_LARGEST_PICTURE, _LARGEST_PICTURE))
    return picture


def suspects(table: Table, show: Show | None, count: int) -> list[dict[str, Any]]:
    """The first `count` rows that were scored. With `show`, each also has the fields of `Shown`."""
    rows = [dict(zip(table, cells)) for cells in zip(*(column[:count] for column in table.values()))]
    rows = [row for row in rows if row.pop("scored")]
    return [row | shown(show, row["index"])._asdict() if show and "index" in row else row for row in rows]


def log_to_wandb(run: Any, name: str, rows: list[dict[str, Any]]) -> None:
    """Log `suspects` as a table."""
    import wandb

    columns = [column for column in (rows[0] if rows else ()) if any(row[column] is not None for row in rows)]
    cells = [[wandb.Image(row[c]) if c == "picture" and row[c] else row[c] for c in columns] for row in rows]
    run.log({f"suspects/{name}": wandb.Table(columns=[*columns], data=cells)})
