"""The verdict's interval, against SciPy's and against chance."""

import numpy as np
import pytest
from scipy import stats

from lightning_drmad.report.verdict import compared_in_pairs, in_words, student_quantile


def scores(losses, mode="min", resamples=12):
    places = np.random.default_rng(0).integers(len(losses), size=(resamples, 2 * len(losses)))
    sizes = {"units": len(losses), "drawn": 2 * len(losses)}
    return {"monitor": "loss", "mode": mode, "held_out": losses.mean(), "resampled": losses[places].mean(1)} | sizes


@pytest.mark.parametrize("freedom", [3, 5, 11])
@pytest.mark.parametrize("probability", [0.95, 0.997])
def test_the_quantile_is_students(probability, freedom):
    assert student_quantile(probability, freedom) == pytest.approx(stats.t.ppf(probability, freedom), rel=0.02)


def test_for_a_mean_the_interval_is_that_of_the_paired_t_test():
    tuned, untuned = np.random.default_rng(0).normal(size=(2, 10))
    expected = stats.ttest_rel(tuned, untuned).confidence_interval(0.9)
    assert compared_in_pairs(*(scores(x, resamples=20_000) for x in (tuned, untuned)))["interval"] == pytest.approx(
        expected, abs=0.02
    )


@pytest.mark.parametrize("choices", [1, 10])
def test_chance_is_seldom_called_better_even_after_a_choice(choices):
    def verdict(draws):
        untuned, *tuned = draws
        return compared_in_pairs(scores(min(tuned, key=np.mean)), scores(untuned), choices)["verdict"]

    verdicts = list(map(verdict, np.random.default_rng(0).normal(size=(600, 1 + choices, 50))))
    assert 0.01 < verdicts.count("better") / 600 < 0.07


def test_the_direction_is_the_monitors():
    low, high = np.arange(10.0), np.arange(10.0) + 1
    assert [compared_in_pairs(scores(high, x), scores(low, x))["verdict"] for x in ("min", "max")] == [
        "worse",
        "better",
    ]


def test_too_little_data_is_unclear():
    found = compared_in_pairs(scores(np.zeros(3)), scores(np.ones(3)))
    assert found["verdict"] == "unclear" and "too little is held out" in in_words(found)
