"""The comparison and the rate's policy, on scores that are made up."""

import math
import random

import pytest
from scipy import stats

from lightning_drmad.online.paired_comparison import compare
from lightning_drmad.online.rate import rate_policy

FREE = (-math.inf, math.inf)


def search(score_at, lead=1.0, bounds=FREE):
    """The rate that is chosen, and those that were tried. No training scores 0."""
    ladder, tried = rate_policy.Ladder(0.0, lead, bounds, (0.0,) * 4), []
    while (rate := rate_policy.propose(ladder)) is not None:
        tried.append(rate)
        ladder = rate_policy.commit(ladder, (score_at(rate),) * 4)
    return rate_policy.chosen(ladder), tried


def test_a_gain_over_its_error_is_the_paired_t_statistic():
    draws = random.Random(0)
    candidate, incumbent = ([draws.gauss(0, 1) for _ in range(4)] for _ in range(2))
    gain = compare(candidate, incumbent)
    assert gain.mean / gain.error == pytest.approx(stats.ttest_rel(incumbent, candidate).statistic)


@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf])
def test_a_score_that_is_not_finite_loses(bad):
    assert not compare((0.0, bad), (1.0, 1.0)).is_positive and not compare((bad,), (bad,)).is_positive
    assert compare((1.0, 1.0), (0.0, bad)).is_clear


@pytest.mark.parametrize("seed", range(20))
def test_it_finds_the_top_of_a_parabola_less_the_lead(seed):
    top = random.Random(seed).uniform(1.1, 7)
    assert search(lambda rate: (rate - top) ** 2 - 100)[0] == pytest.approx(top - 1)


def test_a_rate_that_may_be_right_is_kept_and_a_higher_one_is_lowered():
    assert search(lambda rate: (rate - 1.5) ** 2 - 100, lead=2.0)[0] == 0
    assert -5 < search(lambda rate: (rate + 3) ** 2 - 100, lead=2.0)[0] < -3


def test_it_descends_through_trials_that_diverge():
    rate, tried = search(lambda rate: math.nan if rate > -3 else (rate + 4) ** 2 - 100)
    assert tried == sorted(tried, reverse=True) and rate < -4


@pytest.mark.parametrize("score", [math.nan, 0.0, 1.0])
def test_it_abstains_if_nothing_learns(score):
    assert search(lambda _: score)[0] is None


@pytest.mark.parametrize("seed", range(20))
def test_any_scores_end_the_search_within_its_bounds(seed):
    draws = random.Random(seed)
    bounds = -draws.expovariate(0.3), draws.expovariate(0.3)
    rate, tried = search(lambda _: draws.choice([math.nan, draws.gauss(-1, 1), -draws.random()]), bounds=bounds)
    assert len(set(tried)) == len(tried) <= 8
    assert rate is None or bounds[0] <= rate <= bounds[1]
