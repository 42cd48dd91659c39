"""The runner on made-up cases, whose losses are known."""

import json
import math
import threading
from functools import partial
from pathlib import Path

import pytest

from benchmarks import __main__ as command
from benchmarks.baselines import entries, stored
from benchmarks.cases import ONLINE, PLAIN, Baseline, Case, Figures, Search
from benchmarks.printing import report
from benchmarks.runner import Plan, run
from benchmarks.scores import ratios, summary

STORE = Path("stored.json")


def made_up(task, plain, sweep, online, calls=None):
    """Each method is a list of figures, by seed. `calls` gets the name of each that runs."""

    def measure(name, by_seed, seed):
        if calls is not None:
            calls.append(name)
        return by_seed[seed]

    fit = partial(measure, PLAIN, plain)
    baselines = {
        PLAIN: Baseline(STORE, f"{task}, plain", fit),
        "sweep": Baseline(STORE, f"{task}, sweep", partial(measure, "sweep", sweep)),
        "rival": Baseline(STORE, f"{task}, rival", partial(measure, "rival", sweep), costly=True),
    }
    return Case(task, "customary", fit, baselines, {ONLINE: partial(measure, ONLINE, online)}, "sweep")


def losses(*tests):
    return [Figures(test) for test in tests]


def summary_of_ours(cases, plan):
    return summary([fit for fit in ratios(cases, run(cases, plan)) if fit.method == ONLINE])


def test_ratios_are_geometric_means_over_the_reference_on_the_same_seed():
    cases = [
        made_up("a", plain=losses(4, 40), sweep=losses(1, 10), online=losses(2, 80)),
        made_up("b", plain=losses(1, 1), sweep=losses(4, 4), online=losses(1, 1.1025)),
        made_up("c", plain=losses(1, 1), sweep=losses(1, 1), online=losses(1.02, 1.02)),
    ]
    found = summary_of_ours(cases, Plan([0, 1]))
    assert found.by_task == pytest.approx({"a": 4, "b": 1.05 / 4, "c": 1.02})
    assert found.mean == pytest.approx((1.05 * 1.02) ** (1 / 3))
    assert found.median == pytest.approx(1.02)
    assert found.by_seed == pytest.approx({0: 0.51 ** (1 / 3), 1: (2 * 1.1025 * 1.02) ** (1 / 3)})
    assert found.behind == pytest.approx({"b": 1.05})  # far ahead of its reference, but behind its plain fit


def test_flattery_and_time_are_over_the_plain_fit_and_only_fresh_times_count():
    plain, online = Figures(2, val=1, seconds=2), Figures(3, val=1, seconds=5)
    cases = [made_up("a", [plain], losses(7), [online])]
    assert summary_of_ours(cases, Plan([0])).time is None
    found = summary_of_ours(cases, Plan([0], timed=True))
    assert (found.flattery, found.time) == pytest.approx((1.5, 2.5))


def test_baselines_are_stored_and_ours_never_are():
    calls = []
    cases = [made_up("a", losses(2), losses(1), losses(0.123), calls)]
    for _ in range(2):
        list(run(cases, Plan([0])))
    assert calls == [PLAIN, "sweep", ONLINE, ONLINE]
    assert entries(STORE) == {"a, plain, seed 0": {"test": 2}, "a, sweep, seed 0": {"test": 1}}
    assert list(Path().iterdir()) == [STORE]


def test_a_costly_baseline_runs_when_named_and_is_shown_once_stored():
    cases = [made_up("a", losses(2), losses(1), losses(1))]
    shown = [{row.method for row in run(cases, Plan([0], methods))} for methods in ([ONLINE], ["rival"], [ONLINE])]
    assert [each - {PLAIN, "sweep"} for each in shown] == [{ONLINE}, {"rival"}, {ONLINE, "rival"}]


def test_a_search_picks_on_validation_among_its_first_trials():
    search = Search(STORE, "a", lambda seed: [(3, 1), (2, 5), (1, 9)], trials=2)
    assert search.figures(0) == Figures(test=5, val=2)


def test_writers_at_the_same_time_lose_nothing():
    def write(writer):
        for number in range(25):
            stored(STORE, f"{writer} {number}", lambda: 0)

    writers = [threading.Thread(target=write, args=(name,)) for name in "abcd"]
    for writer in writers:
        writer.start()
    for writer in writers:
        writer.join()
    assert len(entries(STORE)) == 100


def test_a_fit_that_diverges_is_the_worst():
    cases = [made_up("a", losses(1), losses(1), losses(math.nan)), made_up("b", losses(1), losses(1), losses(1))]
    assert summary_of_ours(cases, Plan([0])).behind == {"a": math.inf}
    assert "| a inf |" in report(cases, ratios(cases, run(cases, Plan([0]))))


@pytest.fixture
def main(monkeypatch):
    """The command, on one task whose own fit fails on seed 1."""
    cases = [made_up("a", losses(4, 4), losses(2, 2), losses(1))]
    monkeypatch.setattr(command, "cases_of", lambda family, data: cases)
    monkeypatch.setattr(command, "prepare", lambda threads: None)
    return lambda arguments: command.main(arguments.split())


def test_the_command_prints_the_table_and_writes_each_fit(main, capsys):
    main("--seeds 0 --rows rows.jsonl")
    assert "| customary | online | 1 | 0.500 |" in capsys.readouterr().out
    rows = [json.loads(line) for line in Path("rows.jsonl").read_text().splitlines()]
    assert {row["method"]: row["test"] for row in rows} == {PLAIN: 4, "sweep": 2, ONLINE: 1}
    main("--seeds 0 --over plain")
    assert "| customary | online | 1 | 0.250 |" in capsys.readouterr().out


def test_a_failure_of_ours_fails_the_command_after_its_table(main, capsys):
    main("--seeds 0 1 --baselines-only")
    assert "| online |" not in capsys.readouterr().out
    with pytest.raises(SystemExit, match="a, customary, seed 1: IndexError"):
        main("--seeds 0 1")
    assert "| customary | online | 2 | inf |" in capsys.readouterr().out


@pytest.mark.parametrize("option", ["", "--tasks", "--starts", "--methods", "--over"])
def test_an_unknown_name_is_refused_before_any_fit(main, option):
    with pytest.raises(SystemExit, match=r"Unknown .*: typo\. Choose from"):
        main(f"{option} typo")
    assert not STORE.exists()
