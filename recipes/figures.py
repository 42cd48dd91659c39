"""The recipes' figures. Each takes the job's runs by label, main run first, and may return measures."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torchmetrics.functional.classification import binary_f1_score

from lightning_drmad.report.plots import draw_image, draw_series, panels, plain_text, save, series
from lightning_drmad.report.result import input_map
from lightning_drmad.report.summary import label_of

Runs = Mapping[str, Any]  # each with a result, a model and data


def _progress(result: Any) -> str:
    """One fit is tested only at its end."""
    return "val_loss" if result.online else "test_error"


def _main(runs: Runs) -> Any:
    return next(iter(runs.values()))


@plain_text()
def penalties(runs: Runs, path: Path) -> None:
    """The first layer's values as an image, beside the truth where pixels were replaced by noise."""
    result, _, data = _main(runs)
    found = input_map(result.hyperparameters)
    if found is None:
        return
    noisy = hasattr(data, "is_noisy") and bool(data.is_noisy.any())
    figure, axes = panels(4 if noisy else 1, width=3.1 if noisy else 4.2, height=2.9)
    draw_image(
        axes[2 if noisy else 0], found[1], "Learned penalty on each pixel", "logarithm of the strength", cmap="magma"
    )
    if noisy:
        draw_image(axes[0], (data.images[0] + data.mean_image).view(28, 28), "A training image", cmap="gray")
        draw_image(axes[1], data.is_noisy.view(28, 28), "The noisy pixels (light)", cmap="magma", vmax=1.05)
        draw_series(axes[3], result, _progress(result))
        axes[3].set_title(label_of(_progress(result)).capitalize(), fontsize="medium")
    save(figure, path)


@plain_text()
def values_and_errors(runs: Runs, path: Path) -> None:
    """The paper's Figures 3 and 4."""
    figure, (left, right) = panels(2, width=5)
    for label, (result, _, _) in runs.items():
        mean, deviation = series(result, "value_mean"), series(result, "value_std")
        line = draw_series(left, result, "value_mean", label)
        left.fill_between(range(len(mean)), mean - deviation, mean + deviation, color=line.get_color(), alpha=0.15)
        draw_series(right, result, "test_error", label)
    left.set_ylabel("values: mean ± standard deviation")
    right.set_ylabel("test error")
    right.legend(frameon=False)
    save(figure, path)


@plain_text()
def sharing(runs: Runs, path: Path) -> dict[str, float]:
    """How alike each pair of tasks has become in each layer, and the test loss of each scheme."""
    result, _, data = _main(runs)
    figure, axes = panels(len(result.hyperparameters) + 1, width=3.6, height=3.4)
    tasks = len(data.task_names)
    rotated = torch.arange(tasks) >= tasks // 2
    alike = [torch.cosine_similarity(m[:, None], m[None], dim=2) for m in result.hyperparameters.values()]
    for depth, (panel, similarity) in enumerate(zip(axes, alike), start=1):
        draw_image(panel, similarity, f"Layer {depth}", "cosine between rows", vmin=-1, vmax=1, cmap="RdBu_r")
        panel.set_axis_on()
        for set_ticks in (panel.set_xticks, panel.set_yticks):
            set_ticks([tasks / 4 - 0.5, 3 * tasks / 4 - 0.5], ["upright", "rotated"])
    results = {label: run.result for label, run in runs.items()}
    losses = {label: (each.refit or each.history[each.best_step])["test_loss"] for label, each in results.items()}
    axes[-1].bar_label(axes[-1].bar([label.replace(" ", "\n") for label in losses], list(losses.values())), fmt="%.2f")
    axes[-1].set_ylabel("test loss")
    save(figure, path)
    same = rotated[:, None] == rotated[None]
    return {
        "first_layer_cosine_within_orientation": float(alike[0][same & ~torch.eye(tasks, dtype=torch.bool)].mean()),
        "first_layer_cosine_across_orientation": float(alike[0][~same].mean()),
    }


@plain_text()
def cleaning(runs: Runs, path: Path) -> dict[str, float]:
    """The weights of clean and mislabelled examples. An example counts as clean if its weight is above one half."""
    result, _, data = _main(runs)
    weights, clean = result.hyperparameters["weights"].sigmoid(), ~data.is_mislabelled
    figure, (left, middle, right) = panels(3)
    for label, chosen in (("clean", clean), ("mislabelled", ~clean)):
        left.hist(weights[chosen].numpy(), bins=25, range=(0, 1), alpha=0.6, label=label)
    left.set(xlabel="learned weight", ylabel="examples")
    left.legend(frameon=False)
    suspects = weights.argsort()[:15]
    tiles = (data.images[suspects] + data.mean_image).view(3, 5, 28, 28).transpose(1, 2).reshape(3 * 28, 5 * 28)
    draw_image(middle, tiles, "Lowest weights, with their given labels", cmap="gray")
    for place, index in enumerate(suspects):
        middle.text(place % 5 * 28, place // 5 * 28 + 6, str(int(data.labels[index])), color="orange")
    draw_series(right, result, _progress(result))
    right.set_ylabel(label_of(_progress(result)))
    save(figure, path)
    return {"clean_label_f1": float(binary_f1_score(weights > 0.5, clean))}
