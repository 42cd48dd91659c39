"""Scales each neuron's penalty by the norm of its weights, so that neurons that stay small are penalised more.

The log-strength gains an offset of `exponent · log(typical norm / the neuron's norm)`. At an exponent of 1 that is the
group lasso. The norms come from training, so the validation data has to settle only one number for each tensor.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from lightning_drmad.hypergrad.two_level import scalar_adam

_FIRST_EXPONENT, _LARGEST_EXPONENT, _EXPONENT_RATE = 0.7, 1.5, 0.25
_FOLLOW_RATE = 0.5  # the share of the way to its target that an offset moves in one step
_MOST_SMALLNESS = 2.0  # caps log(typical norm / norm), so that a silenced neuron can come back


@dataclass
class NormScaling:
    """The norm scaling of one tensor of penalties. Its fields are stored in the outer loop's state file.

    Attributes:
        offsets: What the scaling adds to each log-strength.
        exponent: How strongly the strengths follow the norms. It is tuned by its own hypergradient.
        evidence: The state of `scalar_adam` for the exponent.
    """

    offsets: Tensor
    exponent: float = _FIRST_EXPONENT
    evidence: dict[str, Any] | None = None

    def moved(self, norms: Tensor, gradient: Tensor, pace: float, acts: Tensor) -> NormScaling:
        """The scaling after one update, from the last fit's weight `norms` and the log-strengths' hypergradient.

        Only the values that `acts` marks take part. The others are switched off.
        """
        norms = norms * acts
        if not norms.any():
            return self
        smallness = (norms[acts].square().mean().sqrt() / norms).log().clamp(max=_MOST_SMALLNESS)
        smallness -= (smallness * norms).sum() / norms.sum()  # the neurons in use keep their mean strength
        terms, evidence = gradient.double() * smallness, dict(self.evidence or {})
        step = scalar_adam(evidence, float((terms.sum() / terms.abs().sum()).nan_to_num(0)))
        exponent = min(max(self.exponent - _EXPONENT_RATE * pace * step, 0.0), _LARGEST_EXPONENT)
        return NormScaling(
            self.offsets.lerp((exponent * smallness * acts).to(self.offsets), _FOLLOW_RATE), exponent, evidence
        )
