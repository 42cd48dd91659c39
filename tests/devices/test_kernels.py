"""What CUDA's and Apple's fused kernels are documented to do, imitated on the simulated device."""

from functools import partial

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.overrides import TorchFunctionMode

from lightning_drmad import L2, DrMAD, Exact, Online
from lightning_drmad.autodiff.fused_kernels import PLAIN_RNNS
from lightning_drmad.autodiff.saved_tensors import SavedCopies
from tests.support.cases import Apply, attention, images, network, sequence
from tests.support.models import flat, relative_error

pytestmark = [
    pytest.mark.filterwarnings("error::lightning_drmad.DrMADWarning"),
    pytest.mark.filterwarnings("ignore:.*(was still|hardly tuned|l1_reverse is exactly zero)"),
]
SHORT = {"max_steps": 3}


class Fused(torch.autograd.Function):
    """It has `order` derivatives."""

    @staticmethod
    def forward(ctx, x, order):
        ctx.order = order
        return x.clone()

    @staticmethod
    def backward(ctx, gradient):
        if ctx.order == 0:
            raise RuntimeError("the derivative for this fused kernel is not implemented")
        return Fused.apply(gradient, ctx.order - 1), None


class FusedKernels(TorchFunctionMode):
    """Below every other mode, where the real kernels are."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if func is torch.lstm and not args[0].is_cpu:
            if all(args[5:7]):
                torch.rand(1, device=args[0].device)  # so its mask is another
            output, *state = PLAIN_RNNS[torch.lstm](*args)  # the simulated device has no LSTM cell of its own
            return Fused.apply(output, int(args[6])), *state
        return func(*args, **kwargs)


@pytest.fixture(autouse=True)
def fused_kernels(device, monkeypatch):
    if not device.is_simulated:
        yield
        return
    attend, pool = F.scaled_dot_product_attention, torch.max_pool2d

    def flash(query, key, value, attn_mask=None, dropout_p=0.0, *rest, **options):
        fused = query.device.type != "cpu" and torch.backends.cuda.flash_sdp_enabled()
        if fused and dropout_p:
            torch.rand(1, device=query.device)  # so its mask is another
        output = attend(query, key, value, attn_mask, dropout_p, *rest, **options)
        return Fused.apply(output, 1) if fused else output

    monkeypatch.setattr(F, "scaled_dot_product_attention", flash)
    monkeypatch.setattr(torch, "max_pool2d", lambda x, *a: pool(x, *a) if x.is_cpu else Fused.apply(pool(x, *a), 1))
    monkeypatch.setattr(nn.LSTM, "flatten_parameters", lambda layer: None)
    with FusedKernels():
        yield


def choosing_flash_attention():
    def chosen(x, net):
        with sdpa_kernel([SDPBackend.FLASH_ATTENTION, SDPBackend.MATH]):
            return net(x)

    return Apply(chosen, net=attention(0.3))


def lstm(**options):
    return sequence(nn.LSTM(4, 2, 2, batch_first=True, bidirectional=True, **options))


def pooling():
    return images(nn.Conv2d(2, 3, 2, padding=1), nn.MaxPool2d(2, 1), features=12)


def pooling_with_indices():
    return images(nn.Conv2d(2, 3, 2, padding=1), Apply(lambda x: F.max_pool2d_with_indices(x, 2, 1)[0]), features=12)


@pytest.mark.parametrize("build", [lstm, pooling, pooling_with_indices, partial(attention, 0.0)])
def test_without_dropout_the_result_is_the_cpus(build, device):
    found, expected = (DrMAD({"l2": L2(init=0.05)}, reverse=Exact()) for _ in range(2))
    device.fit(network(build, options=SHORT), found)
    network(build, options=SHORT).fit(expected)
    assert relative_error(found.hypergradients, expected.hypergradients) < 2e-3
    device.fit(network(build, options=SHORT), online := Online({"l2": L2(init=0.05)}))
    assert flat(online.values).std() > 0


@pytest.mark.parametrize("build", [partial(lstm, dropout=0.5), partial(attention, 0.3), choosing_flash_attention])
def test_with_dropout_the_result_is_the_slope_of_the_fits(build, device):
    def fit(level, **options):
        drmad = DrMAD({"l2": L2(per="global")}, reverse=Exact(), values={"l2": torch.tensor(level)}, **options)
        device.fit(network(build, options=SHORT), drmad)
        return drmad

    up, down = (fit(level, self_check=False).val_loss for level in (0.05, -0.05))
    assert float(fit(0.0).hypergradients["l2"]) == pytest.approx((up - down) / 0.1, rel=0.02)


@pytest.mark.parametrize("recur", [torch.lstm, torch.gru, torch.rnn_tanh, torch.rnn_relu])
def test_cudnn_is_off_during_a_replayed_rnn_and_no_longer(recur, device):
    packed = torch.zeros(1, device=device.type), torch.ones(1)
    assert PLAIN_RNNS[recur].func(lambda *_: torch.backends.cudnn.enabled, *packed) is False
    assert torch.backends.cudnn.enabled


def test_the_users_choice_of_precision_for_cudnn_stands(device):
    convolutions = torch.backends.cudnn.conv
    usual, convolutions.fp32_precision = convolutions.fp32_precision, "ieee"
    try:
        device.fit(network(lstm, options=SHORT), DrMAD({"l2": L2()}, self_check=False))
        assert (convolutions.fp32_precision, torch.backends.cudnn.enabled) == ("ieee", True)
    finally:
        convolutions.fp32_precision = usual


def test_a_saved_copy_keeps_the_padding_that_an_attention_bias_needs(device):
    bias = torch.randn(3, 16, device=device.type, requires_grad=True).exp()[:, :13]
    with SavedCopies():
        saved = bias.sin().grad_fn._saved_self
    assert saved.stride() == (16, 1)
    assert saved.equal(bias)
    assert saved.data_ptr() != bias.data_ptr()
