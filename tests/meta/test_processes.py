"""DDP, the server and surviving failure, with real processes on gloo."""

import os
import re
from pathlib import Path

import pytest
import torch
from torch.utils.data import DataLoader

from lightning_drmad import L2, DrMAD, Exact, HyperparameterServer
from tests.support import jobs
from tests.support.models import Case, Net, examples, relative_error, seed, trainer, val_loader
from tests.support.processes import as_torchrun, forked, python

JOB = ("-m", "tests.support.jobs")


def on_ranks(*arguments, nodes=1):
    codes, output = forked(JOB[1], *arguments, environments=as_torchrun(nodes, 2 // nodes))
    assert codes == [0, 0], output


def found(rank=0):
    return torch.load(f"found{rank}.pt")


def test_two_ranks_at_batch_b_equal_one_process_at_batch_2b(float64):
    on_ranks("two_ranks")
    for key, expected in jobs.hypergradients(1).items():
        torch.testing.assert_close(found()["hypergradients"][key], expected, rtol=1e-7, atol=1e-12, msg=str(key))
    torch.testing.assert_close(found(1)["hypergradients"], found()["hypergradients"], rtol=0, atol=0)
    torch.testing.assert_close(found(1)["tuned"], found()["tuned"], rtol=0, atol=0)
    torch.testing.assert_close(found()["tuned"], jobs.tuned(1), rtol=1e-7, atol=1e-10)
    torch.testing.assert_close(found(1)["online"], found()["online"], rtol=0, atol=0)
    torch.testing.assert_close(found()["online"], jobs.online(1), rtol=1e-6, atol=1e-9)
    torch.testing.assert_close(found(1)["swept"], found()["swept"], rtol=0, atol=0)
    torch.testing.assert_close(found()["swept"], jobs.swept(1), rtol=1e-4, atol=1e-6)
    assert found()["swept"]["lr"].max() < -1
    torch.testing.assert_close(found()["synchronised"], jobs.synchronised(1), rtol=1e-6, atol=1e-11)
    torch.testing.assert_close(found()["gathered"], jobs.gathered(1), rtol=1e-6, atol=1e-11)
    torch.testing.assert_close(*found()["batch norm"], rtol=1e-6, atol=0)
    assert found()["rolled back"] == found(1)["rolled back"] == [False, True, False]
    torch.testing.assert_close(*found()["resumed"], rtol=1e-9, atol=0)


@pytest.mark.slow
def test_ddp_spawn_returns_its_results(float64):
    python(*JOB, "spawned")
    drmad = DrMAD({"l2": L2(init=0.05)}, reverse=Exact())
    Case(data=lambda: (DataLoader(examples(24, 1), 24), val_loader(13))).fit(drmad)
    assert relative_error(found()["hypergradients"], drmad.hypergradients) < 1e-9
    first, second = found()["tuned"]["val_loss"]
    assert second < first
    assert found()["online"]["l2/net.0.weight"].std() > 0.1


@pytest.mark.slow
def test_the_server_gives_one_result_on_one_process_on_two_and_on_two_nodes(float64):
    expected = jobs.served()
    python(*JOB, "served", 2)
    torch.testing.assert_close(found(), expected, rtol=0, atol=0)
    os.remove("found0.pt")
    on_ranks("served", nodes=2)
    torch.testing.assert_close([found(0), found(1)], [expected] * 2, rtol=0, atol=0)


def test_the_server_steps_by_the_mean_of_its_clients_hypergradients(float64):
    clients, own = [DataLoader(examples(12, k), 4) for k in range(3)], []
    for client in clients:
        drmad = DrMAD({"l2": L2(init=0.05)})
        Case(data=lambda client=client: (client, val_loader())).fit(drmad)
        own.append(drmad.hypergradients)
    seed()
    descent = {"optimizer": lambda values: torch.optim.SGD(values, lr=1), "held_out": 0, "progress": False}
    result = HyperparameterServer(trainer, DrMAD({"l2": L2(init=0.05)}), 1, **descent).fit(Net(), clients, val_loader())
    expected = {key: value - sum(each[key] for each in own) / 3 for key, value in drmad.values.items()}
    assert relative_error(result.hyperparameters, expected) < 1e-12


@pytest.mark.parametrize(
    ("ranks", "how", "on_rank"),
    [(1, "write", 0), (1, "SIGKILL", 0), (1, "SIGTERM", 0), (1, "SIGINT", 0), (2, "raise", 1), (2, "SIGKILL", 0)],
)
@pytest.mark.slow
def test_a_failed_job_ends_promptly_and_resumes_to_the_unbroken_result(ranks, how, on_rank, float64):
    if ranks == 1:
        (code,), output = forked(JOB[1], "interrupted", 1, how)
        assert code not in (0, None), output
    else:  # through Lightning's launcher, which has to end the other rank
        output = python(*JOB, "interrupted", 2, how, on_rank, succeeds=False)
    assert how != "raise" or re.search(r"ValueError:\s+the cause", output)
    assert bool(list(Path().glob(".state.pt.*.partial"))) == (how == "write")
    assert len(torch.load("state.pt")["history"]) == (1 if how == "write" else 2)
    if ranks == 1:
        resumed = jobs.interrupted(1)
    else:
        on_ranks("interrupted", 2)
        resumed = found()
    assert not list(Path().glob(".*.partial"))
    os.remove("state.pt")
    torch.testing.assert_close(resumed, jobs.interrupted(1), rtol=0 if ranks == 1 else 1e-7, atol=1e-12)


def test_ranks_with_different_configs_are_refused():
    codes, output = forked(JOB[1], "disagreeing", environments=as_torchrun(1, 2))
    assert codes == [1, 1]
    assert "different configs (lr: 0 against 1)" in output
