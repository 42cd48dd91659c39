"""Values for hidden units belong to the weights that they were tuned from."""

from __future__ import annotations

import warnings
from collections.abc import Mapping

import torch
from torch import Tensor, nn

from lightning_drmad.errors import DrMADError, DrMADWarning


def check_first_weights(
    module: nn.Module, tuned_from: Mapping[str, Tensor], values: Mapping[str, Tensor], *, load: bool
) -> None:
    if load:
        try:
            module.load_state_dict(tuned_from, strict=False)
        except RuntimeError as error:
            raise DrMADError(
                f"The first weights belong to another model. Use the one that was tuned. {error}"
            ) from error
        return
    by_unit = {key.partition("/")[2] for key, value in values.items() if value.numel() > 1}
    for name, parameter in module.named_parameters():
        first = tuned_from.get(name)
        comparable = name in by_unit and first is not None and not nn.parameter.is_lazy(parameter)
        if comparable and first is not None and not torch.equal(parameter.detach().to(first), first):
            warnings.warn(
                f"The values were tuned from other first weights than this model's {name}, and values for hidden units "
                "can then do harm. Pass Frozen(first_weights=True) to start from those, or False to accept these.",
                DrMADWarning,
                stacklevel=1,
            )
            return
