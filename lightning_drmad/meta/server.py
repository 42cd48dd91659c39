"""The paper's hyperparameter server: many replicas, one set of values."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from lightning_drmad.adapter.packages import LightningModule, Trainer, lightning_module
from lightning_drmad.adapter.trainers import measure_on_test_data, move_to, start_processes, starts_processes
from lightning_drmad.callbacks.frozen import Frozen
from lightning_drmad.errors import DrMADError
from lightning_drmad.hyperparameters.exposed import ExampleWeights
from lightning_drmad.hyperparameters.values import of_kind
from lightning_drmad.meta.fits import Data, Fits, weights_of
from lightning_drmad.meta.loop import OuterLoop
from lightning_drmad.meta.quiet import quiet
from lightning_drmad.meta.trial import Trial
from lightning_drmad.ranks import Ranks, alone
from lightning_drmad.reporting.logs import Logs
from lightning_drmad.reporting.result import Result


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
        if of_kind(self.drmad.declarations(model), ExampleWeights):
            raise DrMADError("ExampleWeights cannot be shared by clients with different examples. Use MetaTrainer.")
        everything = Data([*client_dataloaders, pooled_dataloader], val_dataloaders, test_dataloaders)
        test_data = everything.test_source(model)
        clients = len(client_dataloaders)
        reported = 0 if pooled_dataloader is None else clients
        with quiet():
            fits = Fits(self.trainer_factory, self.drmad, model, everything.generators())
            ranks = _join(fits.first_trainer, processes, nodes)

            def run_job(job: int, values: dict[str, Tensor]) -> dict[str, Any]:
                trainer = fits.new_trainer()
                if ranks.size > 1:
                    move_to(trainer, ranks.device)
                if self.logger is not None or ranks.rank > 0:
                    trainer.loggers = []
                data, found = Data(everything.train[job], val_dataloaders), {}
                if job < clients:
                    outcome = fits.differentiate(trainer, data, values, self.held_out)
                    found["trial"] = vars(Trial.of(self.drmad.values, outcome))
                else:
                    fits.train(trainer, Frozen(self.drmad.hyperparameters, values=values), data)
                if job == reported:
                    found["weights"] = weights_of(model)
                    found["test"] = {} if test_data is None else measure_on_test_data(model, test_data, trainer)
                return found

            def attempt(step: int, values: dict[str, Tensor], logs: Logs) -> Trial:
                jobs = range(ranks.rank, max(clients, reported + 1), ranks.size)
                with ranks.together(), alone():
                    mine = {job: run_job(job, values) for job in jobs}
                found = {job: part for parts in ranks.gather(mine) for job, part in parts.items()}
                trial = Trial.mean([Trial(**found[job]["trial"]) for job in range(clients)])
                trial.weights = found[reported]["weights"]
                trial.measures |= found[reported]["test"]
                return trial

            return self._tune(fits, ranks, attempt, own_randomness=False, clients=clients)


def _join(client_trainer: Trainer, processes: int, nodes: int) -> Ranks:
    if starts_processes(client_trainer):
        raise DrMADError("A client trains on one device. Build its Trainer with devices=1, and set processes= instead.")
    if "TORCHELASTIC_RUN_ID" in os.environ:
        processes = int(os.environ["LOCAL_WORLD_SIZE"])
        nodes = int(os.environ["WORLD_SIZE"]) // processes
    return Ranks() if processes * nodes == 1 else start_processes(client_trainer, processes, nodes)
