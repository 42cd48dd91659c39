"""`Online` under DDP never hangs and tunes what Lightning logs. Every job has real processes and a time limit."""

import pytest
import torch

from tests.support.processes import as_torchrun, forked

same = torch.testing.assert_close


def run(*arguments, nodes=1):
    codes, output = forked("tests.support.uneven_ranks", *arguments, environments=as_torchrun(nodes, 2 // nodes))
    assert codes == [0, 0], output
    return [torch.load(f"found{rank}.pt") for rank in range(2)]


def test_ranks_that_see_different_things_stay_together():
    found, other = run("everything")
    assert "post-local SGD" in found.pop("post-local SGD") and "its own part" in found.pop("sharded stream")
    same(found.pop("the same under DrMAD"), other["the same under DrMAD"], rtol=0, atol=0)
    for name, outcome in found.items():
        values = {key: x for key, x in outcome["values"].items() if "running" not in key and "batches" not in key}
        same(values, {key: other[name]["values"][key] for key in values}, rtol=0, atol=0, msg=name)
        assert len(outcome["skipped"]) == (name == "an error"), name
    assert found["the default"]["values"]["lr"] > 1
    assert "On rank 1: KeyError('the cause')" in found["an error"]["skipped"][0]
    same(found["out of memory"]["values"], found["plain"]["values"], rtol=0, atol=0)
    for name in ("all_gather in a hook", "DistributedSampler", "OwnShards"):
        assert found[name]["objective"] == pytest.approx(found[name]["logged"], rel=1e-6), name


def test_a_rank_that_fails_inside_the_users_collective_ends_the_job_and_names_its_error():
    codes, output = forked("tests.support.uneven_ranks", "apart", environments=as_torchrun(1, 2))
    assert 0 not in codes and "Rank 1 failed with KeyError('the cause')" in output
    assert "Timed out waiting 30000ms" not in output


@pytest.mark.slow
def test_two_nodes_tune_as_one_does_and_a_killed_job_resumes():
    expected, _ = run("swept")
    same(run("swept", "two nodes", nodes=2), [expected] * 2, rtol=0, atol=0)
    codes, _ = forked("tests.support.uneven_ranks", "swept", "killed", environments=as_torchrun(2, 1))
    assert 0 not in codes
    same(run("swept", "resumed", nodes=2), [expected] * 2, rtol=0, atol=0)


def test_held_out_examples_several_optimizers_and_a_budget():
    codes, output = forked("tests.support.held_out", environments=as_torchrun(1, 2))
    assert codes == [0, 0], output
    (found, verdict, seen), (other, same_verdict, also_seen) = (torch.load(f"found{rank}.pt") for rank in range(2))
    same(found, other, rtol=0, atol=0)
    assert all(values["lr"] > 1 for values in found.values()) and verdict == same_verdict == "better"
    trained, validated = ({*seen[training], *also_seen[training]} for training in (True, False))
    assert (len(trained), len(validated), trained & validated) == (160, 40, set())
