"""The max pooling of replays, against torch's own."""

import pytest
import torch
import torch.nn.functional as F

from lightning_drmad.tracing.following import Following
from lightning_drmad.tracing.pooling import POOLING

WINDOWS = [
    {"kernel_size": 2},
    {"kernel_size": 3, "stride": 2, "padding": 1, "ceil_mode": True},
    {"kernel_size": (3, 2), "stride": 1, "dilation": 2},
]


def results(pool, x):
    pooled, *places = torch.utils._pytree.tree_leaves(pool(x))
    (gradient,) = torch.autograd.grad(pooled.sin().sum(), x, create_graph=True)
    return pooled, places, gradient, torch.autograd.grad((gradient * x.detach()).sum(), x)[0]


@pytest.mark.parametrize("window", WINDOWS)
@pytest.mark.parametrize("shape", [(3, 11, 7, 6), (1, 8, 5, 5), (2, 3, 6, 6), (9, 8, 8)])
@pytest.mark.parametrize("function", [F.max_pool2d, F.max_pool2d_with_indices])
def test_it_is_torchs_to_the_bit_with_ties_and_overlapping_windows(function, shape, window):
    torch.manual_seed(0)
    x = torch.randn(shape).round(decimals=1).relu().requires_grad_()

    def replayed(x):
        with Following(POOLING):
            return function(x, **window)

    found, expected = results(replayed, x), results(lambda x: function(x, **window), x)
    torch.testing.assert_close(found, expected, rtol=0, atol=0)
    assert found[0].is_contiguous()
    assert (type(found[0].grad_fn) is not type(expected[0].grad_fn)) == (len(shape) == 4 and shape[1] >= 8)
