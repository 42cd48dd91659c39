"""Sends a whole tuning job to one Lightning logger, with histograms and images under TensorBoard and W&B."""

from __future__ import annotations

import re
import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import wraps
from pathlib import Path
from typing import Any, ParamSpec

import numpy as np
from torch import Tensor

from lightning_drmad.adapter.loggers import kept_open, tensorboard_writer, wandb_run
from lightning_drmad.adapter.packages import Logger
from lightning_drmad.base.errors import DrMADWarning
from lightning_drmad.formats.stored_values import save_values
from lightning_drmad.report.result import Result, input_map

_BINS = 32
_MAP_ZOOM = 8
_LONGEST_ID = 120  # W&B allows longer ids, and more characters in them, than in an artifact's name
_Arguments = ParamSpec("_Arguments")


def _survives_failure(method: Callable[_Arguments, None]) -> Callable[_Arguments, None]:
    """Turn a logger's failure into a warning, since it must not cost the fit."""

    @wraps(method)
    def surviving(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> None:
        try:
            method(*args, **kwargs)
        except Exception as error:
            message = f"The logger failed ({error!r}), so its record of the tuning has gaps. The result has everything."
            warnings.warn(message, DrMADWarning, stacklevel=1)

    return surviving


class Logs:
    """Writes the progress of a tuning job to one logger, or does nothing if the logger is None.

    Metrics named `meta/*` describe the tuning, and have one row for each update of the values. The metrics that the
    fits log themselves are laid end to end on the usual step axis. `history` is the job's own list, which the caller
    goes on appending to.
    """

    def __init__(self, logger: Logger | None, history: Sequence[dict[str, Any]]) -> None:
        self._logger, self._history = logger, history
        self._next_inner_step = 0
        self._defined_in_wandb: set[str] = set()

    @contextmanager
    def inner_fit(self, meta_step: int) -> Iterator[None]:
        """Keep the logger open through one fit, and shift that fit's steps so that they follow the earlier fits'."""
        logger = self._logger
        if logger is None:
            yield
            return
        log_metrics, offset = logger.log_metrics, max(self._next_inner_step, self._steps_so_far())

        def shifted(metrics: Mapping[str, float], step: int | None = None) -> None:
            self._next_inner_step = max(self._next_inner_step, offset + (step or 0) + 1)
            log_metrics({**metrics, "fit": meta_step}, offset + (step or 0))

        with kept_open(logger, shifted):
            yield

    def _steps_so_far(self) -> int:
        return sum(entry.get("training_steps", 0) for entry in self._history)

    @_survives_failure
    def step_done(
        self,
        entry: Mapping[str, Any],
        values: Mapping[str, Tensor],
        hypergradients: Mapping[str, Tensor],
        at: int | None = None,
    ) -> None:
        """Log one history entry, with statistics of its values and hypergradients.

        The row is logged at the entry's own step, unless `at` gives the training step of an update within a fit.
        """
        logger, at = self._logger, entry["step"] if at is None else at
        if logger is None:
            return
        scalars = {f"meta/{name}": x + 0 for name, x in entry.items() if isinstance(x, int | float)}
        scalars |= {f"meta/settings/{key}": number for key, number in entry.get("settings", {}).items()}
        metrics = entry.get("scores", entry).get("metrics", {})
        scalars |= {f"meta/metrics/{name}": number for name, number in metrics.items() if number is not None}
        tensors = {f"meta/values/{key}": value for key, value in values.items()}
        tensors |= {f"meta/hypergradients/{key}": value for key, value in hypergradients.items()}
        for name, tensor in tensors.items():
            scalars |= {f"{name}/mean": float(tensor.mean()), f"{name}/std": float(tensor.std(correction=0))}
        arrays = {name: tensor.double().reshape(-1).numpy() for name, tensor in tensors.items()}
        arrays = {name: array for name, array in arrays.items() if np.isfinite(array).all()}
        if (run := wandb_run(logger)) is not None:
            row = scalars | _wandb_media(arrays, _map_image(values))
            for name in sorted(row.keys() - self._defined_in_wandb):  # a pattern would compete with Lightning's "*"
                run.define_metric(name, step_metric=None if name == "meta/step" else "meta/step")
            self._defined_in_wandb |= row.keys()
            run.log(row)
            return
        logger.log_metrics(scalars, at)
        if (writer := tensorboard_writer(logger)) is not None:
            for name, array in arrays.items():
                writer.add_histogram(name, array, at)
            if (image := _map_image(values)) is not None:
                writer.add_image("meta/input_map", image, at, dataformats="HWC")
        logger.save()

    def kept_open(self) -> AbstractContextManager[None]:
        """Return a context that keeps the logger open through a fit, without shifting that fit's steps."""
        return nullcontext() if self._logger is None else kept_open(self._logger, self._logger.log_metrics)

    @_survives_failure
    def one_fit_done(self, result: Result, *, whole_history: bool) -> None:
        """Log the test metrics of a job that is one fit, and finalise the logger.

        With `whole_history`, every entry and the values are logged, for a fit that ran in other processes and so could
        not log them itself.
        """
        last = result.history[-1]
        tested = {name: x for name, x in last.items() if name.startswith("test_") or name in ("step", "metrics")}
        for entry in result.history if whole_history else [tested]:
            self.step_done(entry, {}, {}, at=entry.get("training_steps", last["training_steps"]))
        if whole_history:
            self.keep_values(result)
        if self._logger is not None:
            self._logger.finalize("success")

    @_survives_failure
    def job_done(self, result: Result) -> None:
        """Store the tuned values, and finalise the logger."""
        self.keep_values(result)
        if self._logger is not None:
            self._logger.finalize("success")

    @_survives_failure
    def keep_values(self, result: Result) -> None:
        """Under W&B, store the tuned values as an artifact and fill in the run's summary. Other loggers get nothing."""
        if (run := wandb_run(self._logger)) is not None:
            import wandb

            run.summary.update({"best_step": result.best_step, "n_hyperparameters": result.n_hyperparameters})
            run.summary.update({f"settings/{key}": number for key, number in result.settings.items()})
            run.summary.update({f"metrics/{name}": number for name, number in result.metrics.items()})
            run.summary.update({"verdict": result.verdict} if result.verdict else {})
            result.log_examples(self._logger)
            artifact = wandb.Artifact(
                "values-" + re.sub(r"[^A-Za-z0-9_.-]", "-", run.id)[:_LONGEST_ID], type="hyperparameters"
            )
            with tempfile.TemporaryDirectory() as folder:
                save_values(result.hyperparameters, Path(folder, "values.pt"))
                artifact.add_file(str(Path(folder, "values.pt")))
                run.log_artifact(artifact)


def _map_image(values: Mapping[str, Tensor]) -> np.ndarray | None:
    """Return the first layer's values as an enlarged RGB image, or None if they do not form a square."""
    found = input_map(values)
    if found is None:
        return None
    from matplotlib import colormaps, colors

    pixels = colormaps["viridis"](colors.Normalize()(found[1].numpy()), bytes=True)[..., :3]
    return pixels.repeat(_MAP_ZOOM, 0).repeat(_MAP_ZOOM, 1)


def _wandb_media(arrays: Mapping[str, np.ndarray], image: np.ndarray | None) -> dict[str, Any]:
    import wandb
    from PIL import Image

    media: dict[str, Any] = {name: wandb.Histogram(array, num_bins=_BINS) for name, array in arrays.items()}  # type: ignore[arg-type]
    return media if image is None else media | {"meta/input_map": wandb.Image(Image.fromarray(image))}
