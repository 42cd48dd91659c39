"""The max pooling of replays, against torch's own."""

import pytest
import torch
import torch.nn.functional as F

from lightning_drmad.autodiff.fused_kernels import PLAIN_POOLING
from lightning_drmad.autodiff.keep_graph import KeepGraph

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
def test_it_is_torchs_with_ties_and_overlapping_windows(function, shape, window, device):
    torch.manual_seed(0)
    x = torch.randn(shape).round(decimals=1).relu().to(device.type).requires_grad_()

    def replayed(x):
        with KeepGraph(PLAIN_POOLING):
            return function(x, **window)

    found, expected = results(replayed, x), results(lambda x: function(x, **window), x.detach().cpu().requires_grad_())
    torch.testing.assert_close(found, expected, check_device=False)
    assert (type(found[0].grad_fn) is not type(expected[0].grad_fn)) == (device.type != "cuda")
