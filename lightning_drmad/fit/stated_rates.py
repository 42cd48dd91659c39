"""Leaves to the user the learning rates that they state in absolute terms: a floor, SWA's, or one set on resuming.

A tuned factor was found for the configured rate, and says nothing of these.
"""

from __future__ import annotations

from torch.optim import Optimizer
from torch.optim.lr_scheduler import ReduceLROnPlateau
from torch.optim.swa_utils import SWALR

from lightning_drmad.adapter.fit import Fit
from lightning_drmad.adapter.schedules import is_scheduler_of
from lightning_drmad.fit.tuned_settings import configured


class StatedRates:
    """Turns the tuned factor on the rate into one for each parameter group. Build it when the optimizer is new."""

    def __init__(self, fit: Fit, optimizer: Optimizer) -> None:
        self._fit, self._optimizer = fit, optimizer
        self._peaks = [configured(group, "lr") for group in optimizer.param_groups]
        #: Whether the user has set the rate on resuming. It is theirs from then on.
        self.was_set = False

    def factors(self, factor: float) -> list[float]:
        groups = self._optimizer.param_groups
        schedulers = [config.scheduler for config in self._fit.trainer.lr_scheduler_configs]
        schedulers = [each for each in schedulers if is_scheduler_of(each, self._optimizer, self._fit)]
        schedulers += [part for each in schedulers for part in getattr(each, "_schedulers", ())]
        if self.was_set or any(isinstance(scheduler, SWALR) for scheduler in schedulers):
            return [1.0] * len(groups)
        factors = [factor] * len(groups)
        for scheduler in schedulers:
            for index, (floor, peak) in enumerate(zip(_floors(scheduler, len(groups)), self._peaks)):
                if 0 < floor < peak and (own := float(groups[index]["lr"])) >= floor:
                    # The way down from the user's peak to their floor becomes that from the tuned peak to the floor.
                    factors[index] = (floor + (own - floor) * max(factor * peak - floor, 0) / (peak - floor)) / own
        return factors


def _floors(scheduler: object, groups: int) -> list[float]:
    return (
        scheduler.min_lrs if isinstance(scheduler, ReduceLROnPlateau) else [getattr(scheduler, "eta_min", 0)] * groups
    )
