"""The quicker BatchNorm of replays, against torch's own and against finite differences."""

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

from lightning_drmad.tracing.batch_norm import batch_norm


@pytest.mark.parametrize("shape", [(5, 3), (3, 2, 4), (2, 3, 2, 2)])
def test_it_is_torchs_with_three_right_derivatives(shape, float64):
    torch.manual_seed(0)
    inputs = [torch.randn(size, requires_grad=True) for size in (shape, shape[1], shape[1])]

    def run(function, *inputs):
        statistics = torch.zeros(shape[1]), torch.ones(shape[1])
        return function(*inputs, *statistics, True, 0.1, 1e-2, False), statistics

    def gradient(*inputs):
        return torch.autograd.grad(run(batch_norm, *inputs)[0].sin().sum(), inputs, create_graph=True)

    torch.testing.assert_close(run(batch_norm, *inputs), run(torch.batch_norm, *inputs), rtol=0, atol=0)
    assert gradcheck(lambda *inputs: run(batch_norm, *inputs)[0], inputs, check_batched_grad=False)
    assert gradcheck(gradient, inputs)
    assert gradgradcheck(gradient, inputs)
