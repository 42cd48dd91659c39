"""The part of a tensor's penalties that follows the size of each neuron's weights.

A neuron that training leaves small is penalised more, by `exponent · log(usual size / its size)`. At an exponent of 1
that is the group lasso. The sizes come from training data, so the validation data is asked for one number only.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from lightning_drmad.tuning.update.two_level import agreed_step

_FIRST_EXPONENT, _LARGEST_EXPONENT, _EXPONENT_RATE = 0.7, 1.5, 0.25
_FOLLOWING = 0.5  # the share of the way to its target that the tilt moves in one step
_SMALLEST = 2.0  # in log(usual size / size), so that a silenced neuron can come back


@dataclass
class NormScaling:
    offsets: Tensor
    exponent: float = _FIRST_EXPONENT
    evidence: dict[str, Any] | None = None

    def moved(self, sizes: Tensor, gradient: Tensor, pace: float) -> NormScaling:
        if not sizes.any():
            return self
        smallness = (sizes.square().mean().sqrt() / sizes).log().clamp(max=_SMALLEST)
        smallness -= (smallness * sizes).sum() / sizes.sum()  # the neurons in use keep their level
        terms, evidence = gradient.double() * smallness, dict(self.evidence or {})
        step = agreed_step(evidence, float((terms.sum() / terms.abs().sum()).nan_to_num(0)))
        exponent = min(max(self.exponent - _EXPONENT_RATE * pace * step, 0.0), _LARGEST_EXPONENT)
        return NormScaling(self.offsets.lerp((exponent * smallness).to(self.offsets), _FOLLOWING), exponent, evidence)
