"""Large frozen weights are not copied, and yet a pause that writes to them leaves no trace."""

import pytest
import torch
from torch import nn

from lightning_drmad import Online
from lightning_drmad.fit.copy_on_write import CopyOnWrite
from tests.support.models import Case, Net

WRITES = {
    "in place": lambda p: p.add_(1),
    "through data": lambda p: p.data.mul_(2),
    "through a view": lambda p: p.detach()[3:5].t().zero_(),
    "foreach": lambda p: torch._foreach_lerp_([p], [torch.zeros(())], 0.5),
    "out": lambda p: torch.add(p, 1, out=p),
    "new data": lambda p: setattr(p, "data", p.data + 1),
    "max_norm": lambda p: nn.functional.embedding(torch.tensor([0]), p, max_norm=1.0),
}


def table():
    return nn.Embedding.from_pretrained(torch.ones(2**11 + 1, 2**11))


@pytest.mark.parametrize("write", WRITES.values(), ids=WRITES)
def test_each_snapshot_undoes_the_writes_since_it_was_taken(write):
    watch = CopyOnWrite(layer := table())
    first = watch.copies()
    with watch:
        write(layer.weight)
        between, second = layer.weight.clone(), watch.copies()
        layer.weight.sub_(3)
        second.restore()
        assert torch.equal(layer.weight, between) and not (between == 1).all()
    first.restore()
    assert (layer.weight == 1).all()


@pytest.mark.filterwarnings("ignore::lightning_drmad.DrMADWarning")
def test_a_teacher_that_the_step_moves_takes_only_trainings_own_steps():
    class Counts(Net):
        def __init__(self):
            super().__init__()
            self.teacher = table()

        def training_step(self, batch, batch_idx):
            if self.global_step >= 5:
                self.teacher.weight.data[0] += 1
            return self.loss(batch)

    model, _ = Case(Counts).fit(online := Online(max_cost=50))
    assert sum(entry["event"] == "update" and entry["training_steps"] >= 5 for entry in online.result.history) > 1
    assert (model.teacher.weight[0] == 1 + 6).all()
