"""Says what tuning changed and what to do next, in the user's own units."""

from __future__ import annotations

import math
import statistics
from typing import TYPE_CHECKING, NamedTuple

from torch import Tensor

from lightning_drmad.kinds.declarations import owner_of
from lightning_drmad.kinds.kind import Hyperparameter, switched_on

if TYPE_CHECKING:
    from lightning_drmad.report.result import Result

# With fewer validation examples, one split can make a good predictor look harmful in every fit.
_FEWEST_TO_RANK = 500
_STANDS_OUT = math.log(3)


class Spread(NamedTuple):
    """A tensor of values, as numbers in the user's `unit`."""

    key: str
    unit: str
    numbers: Tensor

    def quantiles(self, *shares: float) -> list[float]:
        ordered = self.numbers.sort().values
        return [float(ordered[round(share * (len(ordered) - 1))]) for share in shares]


def kind_of(result: Result, key: str) -> type[Hyperparameter]:
    return Hyperparameter.named(result.kinds[owner_of(key)]) or Hyperparameter


def spreads(result: Result) -> list[Spread]:
    """The tensors of values that `Result.settings` does not show in full. Values that are switched off are left out."""
    found, owners = [], set(map(owner_of, result.settings))
    for key, value in result.hyperparameters.items():
        is_shown = key in result.settings and value.min() == value.max()
        if not (is_shown or (key in owners and key not in result.settings)) and switched_on(value).any():
            kind = kind_of(result, key)
            found.append(Spread(key, kind.unit, kind.in_unit(value[switched_on(value)].double())))
    return found


def about_examples(result: Result, name: str) -> str:
    """A few sentences on what the weights of single examples under `name` have come to."""
    table = result.examples(name)
    count, scored, usual = len(table["weight"]), sum(table["scored"]), statistics.fmean(table["weight"])
    text = f"{scored:,} of the {count:,} examples in {name!r} were scored."
    if result.history[-1].get("found_bad_data") is False:
        return f"{text} They fit no worse than the validation data does, so those ranked first may be hard, not wrong."
    return f"{text} {sum(weight < usual / 2 for weight in table['weight']):,} have under half of the mean weight."


def why_not_to_rank(result: Result) -> str | None:
    """A sentence if there was too little validation data to say which inputs matter; otherwise None."""
    count = next((entry["validation_examples"] for entry in result.history if entry.get("validation_examples")), None)
    if count is None or count >= _FEWEST_TO_RANK:
        return None
    return (
        f"The evidence is too weak to rank the inputs. With about {count:,} validation examples, a useful input can "
        f"get a high penalty by chance. A ranking needs {_FEWEST_TO_RANK}."
    )


def standing_out(scores: Tensor, *, descending: bool) -> list[int]:
    """The places of the positive `scores` that are far above the median, or far below it, with the furthest first."""
    distances = (scores.double().log() - scores[scores > 0].double().log().median()) * (1 if descending else -1)
    order = distances.nan_to_num(0, 0, 0).argsort(descending=True, stable=True).tolist()
    return [place for place in order if _STANDS_OUT < distances[place] < math.inf]


def about_the_weights(result: Result) -> str | None:
    """A sentence if the model did not end with the last weights of its training; otherwise None."""
    last = result.history[-1] if result.online else {}
    if result.refit is None and result.checkpoint:
        return f"The model holds the weights of the best checkpoint, {result.checkpoint}."
    if "weights_from" in last:
        return (
            f"The model ends with its averaged weights from step {last['weights_from']:,}. They did better in "
            "validation than the last ones, as often happens at a raised learning rate."
        )
    if last.get("averaged"):
        return (
            "The model ends with an average of its recent weights, which did better in validation than the last ones."
        )
    return None


def next_steps(result: Result) -> list[str]:
    """What to do with the result, as sentences."""
    if result.averaged_untuned:
        return ["Keep your own settings. The model holds an average of their fit's weights, which did best of all."]
    if not result.online and not result.best_step:
        return ["Tuning did not help, so keep your own settings. The model holds the untuned fit's weights."]
    steps = ["Judge the model on test data. It is already trained, and the validation data has steered its tuning."]
    steps += filter(None, [about_the_weights(result)])
    if any(entry["warnings"] for entry in result.history):
        steps.append("Read the warnings. Each says what happened.")
    if result.settings and result.verdict == "better":
        steps.append("To start the next fit closer, copy the tuned settings into your config.")
    elif result.settings:
        steps.append("Before you copy the settings, note that nothing has shown them to be better than your own.")
    if any("index" in result.examples(name) for name in result.names_of_example_weights()):
        steps.append("Look at the most suspect examples, and correct or remove those that are wrong.")
    if not result.online and result.refit is None and not result.names_of_example_weights():
        steps.append("To train the final model on the validation examples too, tune with refit=True.")
    return steps
