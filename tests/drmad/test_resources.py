"""What the reverse pass keeps, and who reads its batches."""

import os
import platform
from functools import partial
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_drmad import L2, DrMAD, DrMADError, Exact, Shortcut
from lightning_drmad.base.freed_memory import release_freed_memory
from lightning_drmad.base.ranks import Ranks
from lightning_drmad.command.sweeps import uses_ranks
from lightning_drmad.drmad.reverse.method import FitInfo
from lightning_drmad.objective.validation_data import NONE_HELD_OUT, validation_batches
from tests.support.cases import CASES, Apply, Augmented, network, training_on
from tests.support.models import Case, Net, examples, mlp, relative_error, train_loader


class NotesItsReader(Augmented):
    def __getitem__(self, index):
        Path(f"read by {os.getpid()}").touch()
        return super().__getitem__(index)


class NotesEachRow(TensorDataset):
    def __getitem__(self, index):
        Path(f"read {index}").touch()
        return super().__getitem__(index)


def tuned(case, reverse, **options):
    case.fit(drmad := DrMAD({"l2": L2(init=0.05)}, reverse=reverse, **options))
    return drmad.hypergradients


@pytest.mark.parametrize("reverse", [Exact, partial(Shortcut, reverse_steps=12)])
def test_workers_read_the_batches_for_the_way_back(reverse):
    case = Case(
        data=training_on(lambda: DataLoader(NotesItsReader(), 12, shuffle=True, num_workers=2)),
        options={"max_steps": 14},
    )
    found = tuned(case, reverse(), self_check=False)
    assert not Path(f"read by {os.getpid()}").exists()
    assert relative_error(found, tuned(case, reverse(), self_check=False, store_batches=True)) < 1e-6


def test_the_checks_read_the_first_validation_batch_once_early_and_once_late():
    reads = []

    class Counts(TensorDataset):
        def __getitem__(self, index):
            reads.append(index)
            return super().__getitem__(index)

    rows = Counts(*examples(10, 2).tensors)
    tuned(Case(data=lambda: (train_loader(), DataLoader(rows, 5)), options={"limit_val_batches": 0}), Shortcut())
    assert reads.count(0) == reads.count(9) + 2


def test_a_workers_random_state_survives_pinning_that_turns_tuples_into_lists(monkeypatch):
    def pinned(item):
        return [pinned(part) for part in item] if isinstance(item, tuple | list) else item

    expected, kind = tuned(CASES["workers"], Exact()), torch.utils.data.dataloader._BaseDataLoaderIter
    monkeypatch.setattr(kind, "__next__", lambda self, fetch=kind.__next__: pinned(fetch(self)))
    assert relative_error(tuned(CASES["workers"], Exact()), expected) == 0


def test_waypoints_on_disk_give_the_same_result(tmp_path):
    case = Case(options={"max_steps": 40})
    assert relative_error(tuned(case, Shortcut(memory_budget=0, spill_dir="spill")), tuned(case, Shortcut())) == 0
    assert list((tmp_path / "spill").iterdir()) == []


def test_a_large_model_copies_only_the_waypoints_that_last():
    def recorded(fit_info):
        path, copies = Shortcut().new_trajectory(fit_info), []
        for index in filter(path.watches, range(3000)):
            path.record(index, lambda state: copies.append(state) or ())
        return set(path.saved()["kept"]), len(copies), path

    (usual, many, _), (found, few, path) = recorded(FitInfo(3000)), recorded(FitInfo(3000, False, 10**9))
    assert found == usual
    assert few == 15 < many / 10
    path.close()
    assert set(path.saved()["kept"]) == {0}


@pytest.mark.parametrize("name", ["batch norm", "adam", "accumulation, short last window"])
def test_kept_graphs_save_a_forward_pass_and_change_nothing(name, float64):
    def counted(reverse):
        calls = []
        with torch.nn.modules.module.register_module_forward_hook(lambda *_: calls.append(None)):
            return tuned(CASES[name], reverse, self_check=False), len(calls)

    (found, fewer), (expected, more) = counted(Exact()), counted(Exact(memory_budget=0))
    assert relative_error(found, expected) < 1e-12
    assert fewer < more


def test_a_graph_that_later_steps_spoil_is_not_used(float64):
    def counting(x, counter):
        counter.running_mean.data += counter.training
        return x * (1 + 0 * x + counter.running_mean).sqrt() * counter.running_mean

    class Counter(nn.Module):
        def __init__(self):
            super().__init__()
            self.register_buffer("running_mean", torch.ones(6))

    case = network(lambda: mlp(Apply(counting, counter=Counter())))
    assert relative_error(tuned(case, Exact()), tuned(case, Exact(memory_budget=0))) < 1e-12


@pytest.mark.parametrize("seed", range(3))
def test_a_short_adam_run_is_replayed(seed):
    def model():
        torch.manual_seed(seed)
        return Net(optimizer=partial(torch.optim.Adam, lr=1e-3))

    case = Case(model, training_on(lambda: DataLoader(Augmented(), 24)), {"max_steps": 20})
    assert relative_error(tuned(case, Shortcut()), tuned(case, Exact())) < 1e-4


@pytest.mark.parametrize(
    ("trainer", "expected"),
    [
        ({"devices": "auto"}, True),
        ({"devices": "0,1"}, True),
        ({"devices": -1, "accelerator": "gpu"}, True),
        ({"devices": "auto", "accelerator": "cpu"}, False),
        ({"devices": "1,"}, False),
    ],
)
def test_a_sweep_counts_the_devices_of_a_machine_with_two(trainer, expected, monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    assert uses_ranks({"trainer": trainer, "server": {"processes": 1, "nodes": 1}}) == expected


def test_a_glance_at_validation_data_reads_nothing_ahead():
    loader = DataLoader(NotesEachRow(torch.arange(40)), 4, num_workers=2)
    (batch,) = validation_batches(loader, 1, NONE_HELD_OUT, Ranks())
    assert batch.content[0].tolist() == [0, 1, 2, 3]
    assert len(list(Path().glob("read *"))) == 4


@pytest.mark.parametrize("row", [0, -1])
def test_an_update_checked_in_slices_is_checked_whole(monkeypatch, row):
    class Tampers(Net):
        def on_train_batch_end(self, *_):
            self.net[0].weight.data[row] *= 0.9

    monkeypatch.setattr("lightning_drmad.drmad.replay.optimizer_check._LARGEST_SLICE", 8)
    adam = partial(torch.optim.Adam, lr=0.01)
    tuned(Case(partial(Net, optimizer=adam)), Exact())
    with pytest.raises(DrMADError, match="not what AdamRule predicts"):
        tuned(Case(partial(Tampers, optimizer=adam)), Exact())


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc's heap is trimmed")
def test_gaps_in_the_heap_go_back_to_the_system():
    def resident():
        return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")

    blocks = [torch.ones(2**14) for _ in range(1024)]
    del blocks[::2]
    before = resident()
    release_freed_memory()
    assert before - resident() > 0.8 * sum(block.nbytes for block in blocks)
