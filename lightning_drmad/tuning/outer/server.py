"""The paper's hyperparameter server: many replicas, one set of values."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from lightning_drmad.adapter.packages import LightningModule, Trainer, lightning_module
from lightning_drmad.adapter.trainers import measure_on_test_data, move_to, start_processes, starts_processes
from lightning_drmad.errors import DrMADError
from lightning_drmad.ranks import Ranks, alone
from lightning_drmad.reporting.result import Result
from lightning_drmad.tuning.drmad import Differentiate, DrMAD
from lightning_drmad.tuning.outer.data import Data
from lightning_drmad.tuning.outer.fits import Fits
from lightning_drmad.tuning.outer.job import FactoryJob, Request, Trial
from lightning_drmad.tuning.outer.loop import OuterLoop
from lightning_drmad.tuning.outer.quiet import quiet
from lightning_drmad.tuning.outer.start import weights_of
from lightning_drmad.tuning.plan import Task


class HyperparameterServer(OuterLoop):
    """Clients train their own replicas on their own data, and their hypergradients are averaged at each step.

    It takes `MetaTrainer`'s arguments. The factory's Trainers use one device each; the clients are dealt out over
    the processes, and the result does not depend on how many there are.
    """

    def fit(
        self,
        model: LightningModule,
        client_dataloaders: Sequence[Any],
        val_dataloaders: Any,
        test_dataloaders: Any = None,
        *,
        pooled_dataloader: Any = None,
        processes: int = 1,
        nodes: int = 1,
    ) -> Result:
        """Tune with one client for each entry of `client_dataloaders`.

        The model that is tested and kept is trained on `pooled_dataloader` with the shared values; without one, it
        is the first client's. `processes` is the count on each of the `nodes`; under torchrun, its counts are used.
        """
        if not isinstance(client_dataloaders, Sequence) or not client_dataloaders:
            raise DrMADError("client_dataloaders must be a list with one training loader for each client.")
        model = lightning_module(model)
        if self.drmad.declarations(model).on_examples:
            raise DrMADError("ExampleWeights cannot be shared by clients with different examples. Use MetaTrainer.")
        everything = Data([*client_dataloaders, pooled_dataloader], val_dataloaders, test_dataloaders)
        with quiet():
            fits = Fits(self.trainer_factory, self.drmad, model, everything)
            ranks = _join(fits.first_trainer, processes, nodes)
            return self._tune(_Clients(self.drmad, ranks, fits, everything, silent=self.logger is not None))


class _Clients(FactoryJob):
    """`data.train` is the clients' loaders and then the pooled one, or None. Each is the number of one fit."""

    own_randomness = can_warm_start = False

    def __init__(self, drmad: DrMAD, ranks: Ranks, fits: Fits, data: Data, *, silent: bool) -> None:
        super().__init__(drmad, ranks, fits)
        self._data, self._test_data, self._silent = data, data.test_source(fits.model), silent or ranks.rank > 0
        self._clients = len(data.train) - 1
        self._reported = 0 if data.train[-1] is None else self._clients

    def identity(self) -> dict[str, Any]:
        return self.fits.identity() | {"clients": self._clients}

    def _fit(self, number: int, request: Request) -> Trial:
        trainer, plan = self.fits.new_trainer(), request.plan
        self._hand_over(request.values)
        if self.ranks.size > 1:
            move_to(trainer, self.ranks.device)
        if self._silent:
            trainer.loggers = []
        if is_step := isinstance(plan.task, Differentiate):
            # The pooled model only trains. A client's task is made anew, so that only the first runs the self-check.
            plan = replace(plan, task=Task() if number == self._clients else self.differentiate(plan.task.reverse))
        data = Data(self._data.train[number], self._data.val)
        self.fits.train(trainer, data, plan, keeps_files=bool(request.closes) and self.ranks.rank == 0)
        trial = self._found(plan)
        if number == self._reported:
            trial.weights = weights_of(self.model)
            if is_step and self._test_data is not None:
                trial.measures |= measure_on_test_data(self.model, self._test_data, trainer, self.drmad)
        return trial

    def run(self, request: Request) -> Trial:
        everyone = range(self.ranks.rank, max(self._clients, self._reported + 1), self.ranks.size)
        with self.ranks.together(), alone():
            mine = {n: vars(self._fit(n, request)) for n in ([self._reported] if request.closes else everyone)}
        found = {n: Trial(**part) for parts in reversed(self.ranks.gather(mine)) for n, part in parts.items()}
        if request.closes:
            return found[self._reported]
        trial, reported = Trial.mean([found[number] for number in range(self._clients)]), found[self._reported]
        trial.weights = reported.weights
        trial.measures |= {name: x for name, x in reported.measures.items() if name.startswith("test_")}
        return trial


def _join(client_trainer: Trainer, processes: int, nodes: int) -> Ranks:
    if starts_processes(client_trainer):
        raise DrMADError("A client trains on one device. Build its Trainer with devices=1, and set processes= instead.")
    if "TORCHELASTIC_RUN_ID" in os.environ:
        processes = int(os.environ["LOCAL_WORLD_SIZE"])
        nodes = int(os.environ["WORLD_SIZE"]) // processes
    return Ranks() if processes * nodes == 1 else start_processes(client_trainer, processes, nodes)
