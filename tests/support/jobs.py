"""Programs for tests to run as real processes: `python -m tests.support.jobs NAME [ARGUMENT]`."""

import math
import os
import signal
import sys
import time
from functools import partial
from unittest.mock import patch

import torch
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.nn.modules import batchnorm
from torch.utils.data import DataLoader, Subset

from lightning_drmad import (
    L2,
    DrMAD,
    Exact,
    ExampleWeights,
    HyperparameterServer,
    Implicit,
    LearningRate,
    MetaTrainer,
    Online,
    Scale,
    Shortcut,
    SignDescent,
    WeightDecay,
)
from tests.kinds.test_kinds import Weighted
from tests.meta.test_meta_trainer import Shrunk, Tested
from tests.support.cases import KeepsBooks
from tests.support.habits import HABITS
from tests.support.models import Net, examples, l2_by_hand, mlp, seed, trainer, val_loader
from tests.support.processes import fork_server

SET_UPS = {
    "plain": (Net, {}),
    "adam": (partial(Net, optimizer=partial(torch.optim.Adam, lr=0.02)), {}),
    "accumulation and clipping": (Net, {"accumulate_grad_batches": 3, "gradient_clip_val": 0.5}),
    "long": (Net, {"max_steps": 130}),
    "scale and example weights": (Weighted, {}),
}


def on(ranks, strategy="ddp"):
    return {"devices": ranks, "strategy": strategy} if ranks > 1 else {}


def sharded(ranks, rank):
    """Two ranks' batches of 3 make up one process's batches of 6. No rank count divides the validation set."""
    rows = examples(24, 1)
    sampler = torch.utils.data.DistributedSampler(rows, ranks, rank, shuffle=False)
    return DataLoader(rows, 6 // ranks, sampler=sampler), val_loader(13)


def rank():
    return int(os.environ.get("LOCAL_RANK", 0))


def hypergradients(ranks):
    found = {}
    for name, (model, options) in SET_UPS.items():
        for reverse in (Exact, Shortcut, Implicit):
            seed()
            more = {"x": ExampleWeights(), "s": Scale(init=1.2)} if model is Weighted else {}
            drmad = DrMAD({"l2": L2(init=0.05)} | more, reverse=reverse())
            trainer(drmad, **options, **on(ranks)).fit(model(), *sharded(ranks, rank()))
            found[name, reverse.__name__] = drmad.hypergradients | {"val_loss": torch.tensor(drmad.val_loss)}
    return found


def tuned(ranks, *callbacks, strategy="ddp", steps=3, **settings):
    seed()
    model = Tested()
    factory = lambda: trainer(*callbacks, **on(ranks, strategy))  # noqa: E731
    tuner = MetaTrainer(factory, DrMAD({"l2": L2(init=0.05)}), steps, progress=False, **settings)
    data = sharded(ranks, rank()) if strategy == "ddp" else (DataLoader(examples(24, 1), 3), val_loader(13))
    return outcome(tuner.fit(model, *data, val_loader(7)), model)


def outcome(result, model):
    curves = {name: torch.tensor([entry[name] for entry in result.history]) for name in ("val_loss", "test_loss")}
    return result.hyperparameters | curves | model.state_dict()


def batch_norm_slopes():
    """The claimed slope along one direction, and a finite difference of plain DDP fits."""

    def fit(*callbacks, values=None):
        class Penalised(Net):
            def training_step(self, batch, batch_idx):
                return self.loss(batch) + (l2_by_hand(values)(self) if values else 0)

        seed()
        model = Penalised(mlp(torch.nn.BatchNorm1d(6)))
        trainer(*callbacks, **on(2)).fit(model, *sharded(2, rank()))
        return model.eval().loss(val_loader(13).dataset.tensors).detach()

    drmad = DrMAD({"l2": L2(init=0.05)}, reverse=Exact())
    fit(drmad)
    up, down = (fit(values={key: value + h for key, value in drmad.values.items()}) for h in (1e-4, -1e-4))
    return sum(gradient.sum() for gradient in drmad.hypergradients.values()), (up - down) / 2e-4


class FusedSync(torch.autograd.Function):
    """As torch's own, which has no CPU kernel: right across the ranks, and with no second derivative."""

    @staticmethod
    def forward(ctx, x, weight, bias, mean, variance, eps, momentum, group, size):
        parts = [torch.empty_like(x) for _ in range(size)]
        torch.distributed.all_gather(parts, x.contiguous())
        ctx.inputs = [tensor.detach().requires_grad_() for tensor in (torch.stack(parts), weight, bias)]
        with torch.enable_grad():
            rows, *affine = ctx.inputs
            whole = torch.nn.functional.batch_norm(rows.flatten(0, 1), mean, variance, *affine, True, momentum, eps)
            ctx.output = whole.view_as(rows)[rank()]
        return ctx.output.detach()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx, gradient):
        by_rows, *by_affine = torch.autograd.grad(ctx.output, ctx.inputs, gradient)
        torch.distributed.all_reduce(by_rows := by_rows.contiguous())
        return by_rows[rank()], *by_affine, *[None] * 6


class SyncOnTheCPU(torch.nn.SyncBatchNorm):
    def forward(self, x):
        state = self.running_mean, self.running_var
        if not (self.training and torch.distributed.is_initialized()):
            return torch.nn.functional.batch_norm(x, *state, self.weight, self.bias, self.training)
        world = torch.distributed.group.WORLD
        return batchnorm.sync_batch_norm.apply(x, self.weight, self.bias, *state, self.eps, 0.1, world, 2)


def synchronised(ranks):
    batchnorm.sync_batch_norm = FusedSync if ranks > 1 else batchnorm.sync_batch_norm
    found = {}
    with patch.object(torch.nn.parallel.DistributedDataParallel, "_passing_sync_batchnorm_handle"):
        for reverse in (Exact, Shortcut, Implicit):
            seed()
            drmad, layer = (
                DrMAD({"l2": L2(init=0.05)}, reverse=reverse()),
                (torch.nn.BatchNorm1d, SyncOnTheCPU)[ranks - 1],
            )
            trainer(drmad, **on(ranks)).fit(Net(mlp(layer(6))), *sharded(ranks, rank()))
            found |= {f"{reverse.__name__} {key}": part for key, part in drmad.hypergradients.items()}
    return found


def gathered(ranks):
    found = {}
    for name in ("root mean square", "list of losses", "focal weights"):
        seed()
        drmad = DrMAD({"l2": L2(init=0.05)}, reverse=Exact())
        trainer(drmad, **on(ranks)).fit(HABITS[name].model(), *sharded(ranks, rank()))
        assert drmad.diagnostics.warnings == ()
        found |= {f"{name} {key}": part for key, part in drmad.hypergradients.items()}
    return found


def resumed_from_a_checkpoint():
    found = []
    for checkpoint in (None, "epoch=1.ckpt"):
        seed()
        drmad, saving = DrMAD({"l2": L2(init=0.05)}, reverse=Exact()), ModelCheckpoint(".", "{epoch}", save_top_k=-1)
        trainer(drmad, saving, enable_checkpointing=True, **on(2)).fit(Net(), *sharded(2, rank()), ckpt_path=checkpoint)
        found.append(drmad.hypergradients)
    return found


def rolled_back():
    class OneRankDiverges(Shrunk):
        def training_step(self, batch, batch_idx):
            pull = (self.net[2].bias - self.hyper["x"]).square().sum() + 0 * self.loss(batch)
            return pull + (torch.inf if self.global_rank == 1 and self.hyper["x"] > 1 else 0)

    seed()
    sign = partial(SignDescent, lr=1.5)
    tuner = MetaTrainer(lambda: trainer(**on(2)), DrMAD(), 2, optimizer=sign, progress=False)
    return [entry["diverged"] for entry in tuner.fit(OneRankDiverges(), *sharded(2, rank())).history]


def online(ranks, strategy="ddp"):
    seed()
    callback, model = Online({"l2": L2(init=0.05), "x": ExampleWeights()}), Weighted()
    data = sharded(ranks, rank()) if strategy == "ddp" else (DataLoader(examples(24, 1), 3), val_loader(13))
    trainer(callback, max_steps=40, **on(ranks, strategy)).fit(model, *data)
    return callback.values | model.state_dict() | {"val_loss": torch.tensor(callback.result.history[-1]["val_loss"])}


def swept(ranks):
    """The rate, from far too high a start, and the weight decay: each rank must take the same decisions."""
    seed()
    model = Net(optimizer=partial(torch.optim.AdamW, lr=5.0))
    callback = Online({"lr": LearningRate(), "decay": WeightDecay(), "l2": L2()}, max_cost=math.inf)
    val = DataLoader(examples(48, 2), 24)
    trainer(callback, max_steps=40, **on(ranks, "ddp")).fit(model, sharded(ranks, rank())[0], val)
    return callback.values | model.state_dict()


def two_ranks():
    return {
        "hypergradients": hypergradients(2),
        "tuned": tuned(2),
        "online": online(2),
        "swept": swept(2),
        "synchronised": synchronised(2),
        "gathered": gathered(2),
        "batch norm": batch_norm_slopes(),
        "rolled back": rolled_back(),
        "resumed": resumed_from_a_checkpoint(),
    }


class RankOneEndsLast(Callback):
    def on_fit_end(self, trainer, _):
        time.sleep(0.5 * trainer.global_rank)


def spawned():
    # The fork server pickles as "spawn" does, without importing Lightning again for each fit.
    own, method = torch.multiprocessing.start_processes, {"start_method": fork_server().get_start_method()}
    torch.multiprocessing.start_processes = lambda *arguments, **options: own(*arguments, **options | method)
    seed()
    drmad = DrMAD({"l2": L2(init=0.05)}, reverse=Exact())
    trainer(RankOneEndsLast(), drmad, **on(2, "ddp_spawn")).fit(Net(), DataLoader(examples(24, 1), 12), val_loader(13))
    return {
        "hypergradients": drmad.hypergradients,
        "tuned": tuned(2, strategy="ddp_spawn", steps=1),
        "online": online(2, "ddp_spawn"),
    }


class Client(KeepsBooks, Tested):
    def on_train_epoch_end(self):
        self.error.compute()  # it would wait for the other processes if it could see them


def served(processes=1):
    seed(rank() + int(os.environ.get("GROUP_RANK", 0)))  # every replica must still start from rank 0's weights
    model, rows = Client(), examples(40, 1)
    clients = [DataLoader(Subset(rows, range(k, k + 20, 2)), 4, shuffle=True) for k in range(5)]
    server = HyperparameterServer(trainer, DrMAD({"l2": L2(init=0.05)}), 2, progress=False)
    result = server.fit(
        model, clients, val_loader(), val_loader(7), pooled_dataloader=DataLoader(rows, 8), processes=int(processes)
    )
    return outcome(result, model)


class Fails(Callback):
    def __init__(self, how, on_rank):
        self.how, self.on_rank, self.fits = how, int(on_rank), []

    def on_train_batch_start(self, trainer, pl_module, batch, batch_idx):
        self.fits += [None] * (trainer.global_step == 0)
        if len(self.fits) == 3 and trainer.global_step == 5 and trainer.global_rank == self.on_rank:
            if self.how == "raise":
                raise ValueError("the cause")
            os.kill(os.getpid(), getattr(signal, self.how))


def interrupted(ranks, how="never", on_rank=0):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background shell passes on "ignore"
    if how == "write":  # the kernel kills the process in the middle of its second write
        import resource

        def limit(values):
            if os.path.exists("state.pt"):
                signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
                resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
                resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
            return torch.optim.Adam(values, lr=0.3)

    optimizer = limit if how == "write" else partial(torch.optim.Adam, lr=0.3)
    callbacks = [] if how in ("never", "write") else [Fails(how, on_rank)]
    return tuned(int(ranks), *callbacks, state_path="state.pt", optimizer=optimizer)


def disagreeing():
    return tuned(2, identity={"lr": rank()})


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    found = globals()[sys.argv[1]](*sys.argv[2:])
    torch.save(found, f"found{os.environ.get('RANK', rank())}.pt")
elif __name__ == "__mp_main__":
    torch.set_default_dtype(torch.float64)
