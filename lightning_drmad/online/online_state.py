"""What a checkpoint holds of a half-finished `Online` fit, and how earlier releases' is read."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from lightning_utilities.core.apply_func import apply_to_collection

from lightning_drmad.formats.catalogue import ONLINE_STATE
from lightning_drmad.online.checkpoint_size import packed, unpacked
from lightning_drmad.online.rate.optimizer_rate import RateState
from lightning_drmad.online.samples import Sizes
from lightning_drmad.online.values.updates import UpdateState
from lightning_drmad.online.weights.averaging import AverageState
from lightning_drmad.online.weights.fallback import FallbackState


@dataclass(frozen=True)
class OnlineState:
    """The state of each part. The defaults are those of a new fit.

    `window` and `looks` are what the updates' `saved_window` and the looks' `saved` returned.
    """

    planned: float | None = None
    work: float = 0.0
    average_work: float = 0.0
    history: list[dict[str, Any]] = field(default_factory=list)
    sizes: Sizes = field(default_factory=Sizes)
    rates: list[RateState] = field(default_factory=list)
    updates: UpdateState = field(default_factory=UpdateState)
    average: AverageState = field(default_factory=AverageState)
    fallback: FallbackState = field(default_factory=FallbackState)
    window: dict[str, Any] = field(default_factory=dict)
    looks: dict[str, Any] = field(default_factory=dict)

    def saved(self) -> dict[str, Any]:
        """As plain data. Copies of the weights lie beside the envelope, so that only one rank's are written."""
        parts = {name: dict(vars(getattr(self, name))) for name in ("sizes", "updates", "average", "fallback")}
        course = {"planned": self.planned, "work": self.work, "average_work": self.average_work}
        average, fallback = parts["average"].pop("others") or {}, parts["fallback"].pop("tensors") or {}
        weights = {"average": average, "fallback": packed(fallback, average)}
        weights |= {"window": self.window, "looks": self.looks}
        content = course | parts | {"history": list(self.history), "rates": [dict(vars(rate)) for rate in self.rates]}
        # A setting that the user gave as a NumPy number would keep the checkpoint from loading with `weights_only`.
        envelope = ONLINE_STATE.wrap(apply_to_collection(content, np.generic, lambda number: number.item()))
        return {"online": envelope} | {name: part for name, part in weights.items() if part}

    @classmethod
    def resumed(cls, saved: dict[str, Any]) -> OnlineState:
        """The state that `saved` describes, which is that of a new fit if it has none."""
        if "online" not in saved:
            return cls()
        own = ONLINE_STATE.unwrap(saved["online"], "The checkpoint")
        return cls(
            own["planned"],
            own["work"],
            own["average_work"],
            own["history"],
            Sizes(**own["sizes"]),
            [RateState(**rate) for rate in own["rates"]],
            UpdateState(**own["updates"]),
            AverageState(saved.get("average"), **own["average"]),
            FallbackState(unpacked(saved.get("fallback", {}), saved.get("average", {})), **own["fallback"]),
            saved.get("window", {}),
            saved.get("looks", {}),
        )
