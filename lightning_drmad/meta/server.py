"""The DrMAD paper's hyperparameter server, where several replicas of a model share one set of hyperparameter values."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from lightning_drmad.adapter.packages import LightningModule, Trainer, lightning_module
from lightning_drmad.adapter.trainers import measure_on_test_data, move_to, start_processes, starts_processes
from lightning_drmad.base.errors import DrMADError
from lightning_drmad.base.ranks import Ranks, alone
from lightning_drmad.callbacks.plan import Task
from lightning_drmad.drmad.drmad_callback import Differentiate, DrMAD
from lightning_drmad.meta.data import Data
from lightning_drmad.meta.fits import Fits
from lightning_drmad.meta.job import FactoryJob, Request, Trial
from lightning_drmad.meta.loop import OuterLoop
from lightning_drmad.meta.quiet import quiet
from lightning_drmad.meta.start import weights_of
from lightning_drmad.report.result import Result


class HyperparameterServer(OuterLoop):
    """Tunes one set of hyperparameter values for several clients, each of which trains a replica on its own data.

    At each step, every client runs a whole fit from the same first weights, and the mean of their hypergradients
    updates the values. The clients are divided among the processes, and the result does not depend on their number.

    Choose it over `MetaTrainer` when the training data comes in parts that can be trained on separately, or in
    parallel. A step costs a fit and a reverse pass for each client. Each client trains on one device, and
    `ExampleWeights` cannot be tuned, because the clients have different examples.

    Args:
        trainer_factory: Builds a new Trainer with one device, and new callbacks, for each client's fit.
        drmad: The callback, which declares the hyperparameters and the reverse method.
        steps: The number of updates after step 0. By default 18 if there are penalties and no `optimizer`, else 30.
        fits: Only `MetaTrainer` takes it.
        optimizer: Builds the meta-optimizer from a list of tensors. By default, each kind has its own.
        held_out: The fraction of validation examples that no client's hypergradient sees. It is 0.2 by default.
        patience: Stop after this many steps without a new best. None never stops early.
        keep: Whose values to end with: the "best" step's, or the "last" one's that did not diverge.
        state_path: A file to save to after each step, and to resume from if it exists.
        logger: One Lightning logger for the steps. With it, the clients' own fits are not logged.
        progress: Show a progress bar over the steps.
        identity: Further settings, such as a config, that must be the same in every process and on resuming.

    Example:
        >>> from lightning.pytorch import Trainer
        >>> from torch.utils.data import DataLoader, random_split
        >>> from lightning_drmad import L2, DrMAD, HyperparameterServer
        >>> from lightning_drmad.recipes.toy import ToyData, ToyModel
        >>> def new_trainer():
        ...     return Trainer(max_steps=10, devices=1, logger=False, enable_checkpointing=False)
        >>> data = ToyData()
        >>> clients = [DataLoader(part, batch_size=16) for part in random_split(data.train, [32, 32])]
        >>> server = HyperparameterServer(new_trainer, DrMAD({"l2": L2()}), steps=1)
        >>> result = server.fit(ToyModel(), clients, data.val_dataloader())
        >>> len(result.history)
        2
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
        """Tune the shared values, and return the best ones with the history of the steps.

        Args:
            model: The LightningModule that every client trains. It ends up trained with the best values.
            client_dataloaders: One training loader for each client.
            val_dataloaders: The validation data, which the clients share.
            test_dataloaders: Data for `test_step`. Its metrics go into the history, and do not affect the tuning.
            pooled_dataloader: Training data for the model that is tested and kept, which costs one more fit at each
                step. Without it, that model is the first client's.
            processes: The number of processes on each node. Under torchrun, its own count is used.
            nodes: The number of machines. Under torchrun, its own count is used.
        """
        if not isinstance(self.drmad, DrMAD) or self.fits is not None:
            raise DrMADError("The server averages hypergradients, so it takes a DrMAD callback, and steps= for fits=.")
        if not isinstance(client_dataloaders, Sequence) or not client_dataloaders:
            raise DrMADError("client_dataloaders must be a list with one training loader for each client.")
        model = lightning_module(model)
        if self.drmad.declarations(model).on_examples:
            raise DrMADError("ExampleWeights cannot be shared by clients with different examples. Use MetaTrainer.")
        everything = Data([*client_dataloaders, pooled_dataloader], val_dataloaders, test_dataloaders)
        with quiet():
            fits = Fits(self.trainer_factory, self.drmad, model, everything)
            ranks = _join_ranks(fits.first_trainer, processes, nodes)
            return self._tune(_Clients(self.drmad, ranks, fits, everything, silent=self.logger is not None))


class _Clients(FactoryJob):
    """The server's job: each step is one fit for each client, and one on the pooled data if there is any.

    `data.train` lists the clients' loaders, and then the pooled one or None. A fit's number is its index in that list.
    """

    own_randomness = can_warm_start = assesses = False

    def __init__(self, drmad: DrMAD, ranks: Ranks, fits: Fits, data: Data, *, silent: bool) -> None:
        super().__init__(drmad, ranks, fits)
        self._data, self._test_data, self._silent = data, data.test_source(fits.model), silent or ranks.rank > 0
        self._clients = len(data.train) - 1
        self._reported = 0 if data.train[-1] is None else self._clients

    def identity(self) -> dict[str, Any]:
        return self.fits.identity() | {"clients": self._clients}

    def _fit(self, number: int, request: Request) -> Trial:
        """Run the fit with this number in the present process."""
        trainer, plan = self.fits.new_trainer(), request.plan
        self._set_values(request.values)
        if self.ranks.size > 1:
            move_to(trainer, self.ranks.device)
        if self._silent:
            trainer.loggers = []
        if is_step := isinstance(plan.task, Differentiate):
            # The pooled model only trains. A client's task is made anew, so that only the first runs the self-check.
            plan = replace(plan, task=Task() if number == self._clients else self.differentiate(plan.task.reverse))
        data = Data(self._data.train[number], self._data.val)
        self.fits.train(trainer, data, plan, keeps_files=bool(request.closes) and self.ranks.rank == 0)
        trial = self._collect_trial(plan)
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


def _join_ranks(client_trainer: Trainer, processes: int, nodes: int) -> Ranks:
    """Start or join the server's processes, and return their ranks."""
    if starts_processes(client_trainer):
        raise DrMADError("A client trains on one device. Build its Trainer with devices=1, and set processes= instead.")
    if "TORCHELASTIC_RUN_ID" in os.environ:
        processes = int(os.environ["LOCAL_WORLD_SIZE"])
        nodes = int(os.environ["WORLD_SIZE"]) // processes
    return Ranks() if processes * nodes == 1 else start_processes(client_trainer, processes, nodes)
