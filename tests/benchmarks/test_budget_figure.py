import pytest

from benchmarks.budget_figure import optuna_curve, points_of


def run(method, *tests):
    figures = [("sweep", 2, None), ("plain", 4, 3), (method, None, 6)]
    return [
        {"task": "a", "start": "customary", "seed": seed, "method": name}
        | {"test": loss or test, "seconds": seconds, "timed": bool(seconds)}
        for seed, test in enumerate(tests)
        for name, loss, seconds in figures
    ]


def test_methods_are_drawn_on_the_seeds_that_all_have():
    points = points_of([run("online", 1.8, 100), run("fits-20", 1.6)])
    assert points["online"] == pytest.approx((2, 0.9)) and points["fits-20"] == pytest.approx((2, 0.8))


def test_optunas_trials_are_chosen_on_validation_data():
    trials = [{"val": 3, "test": 4}, {"val": 5, "test": 1}, {"val": 2, "test": 2}]
    assert optuna_curve([trials]) == pytest.approx([2, 2, 1])
