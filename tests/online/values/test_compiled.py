"""Tuned numbers reach a compiled step without making it compile again and again."""

import pytest
import torch
from torch import nn

from lightning_drmad import Attribute, DropoutRate, Online
from lightning_drmad.autodiff.compilation import compiled_layers, graphs_compiled
from lightning_drmad.base.patches import all_shadowed
from lightning_drmad.kinds.dropout_noise import with_tensor_rate
from tests.support.models import Case, Net, mlp, train_loader, val_loader

pytestmark = pytest.mark.filterwarnings("ignore:(The penalty .* was still|The fit had only)")


def fit(model, online):
    """The number of graphs that a fit compiles."""
    torch.compiler.reset()
    before = graphs_compiled()
    options = {"max_steps": 120, "limit_val_batches": 0}
    Case(model, lambda: (train_loader(), val_loader(40)), options).fit(online)
    return graphs_compiled() - before


def whole(model):
    return torch.compile(model, backend="aot_eager", fullgraph=True)


class Attends(nn.Module):
    def __init__(self):
        super().__init__()
        self.dropout = 0.3

    def forward(self, x):
        return nn.functional.scaled_dot_product_attention(x[None], x[None], x[None], dropout_p=self.dropout)[0]


@pytest.mark.parametrize("where", ["the module", "a layer"])
def test_dropout_layers_move_in_one_graph_and_fused_rates_stay(where):
    def model():
        net = mlp(nn.Dropout(0.3), Attends())
        return whole(Net(net)) if where == "the module" else Net(whole(net))

    online = Online({"dropout": DropoutRate()}, max_cost=4)
    assert fit(model, online) == 1
    layer, fused = online.result.settings.values()
    assert abs(layer - 0.3) > 0.02 and fused == 0.3


@pytest.mark.parametrize(
    ("layer", "shape"),
    [(nn.Dropout, (9, 9)), (nn.Dropout1d, (40, 50, 3)), (nn.Dropout2d, (40, 50, 3, 2)), (nn.Dropout3d, (40, 2, 2, 3))],
)
@pytest.mark.parametrize("inplace", [False, True])
def test_a_rate_from_a_tensor_drops_as_the_layer_does(layer, shape, inplace):
    def statistics(drop):
        torch.manual_seed(0)
        outputs = torch.stack([drop(torch.ones(shape)) for _ in range(200)])
        varies = [bool((outputs.std(axis) > 1e-4).any()) for axis in range(1, outputs.ndim)]
        return float((outputs == 0).float().mean()), float(outputs.max()), *varies

    tuned = layer(0.9, inplace)
    with all_shadowed(with_tensor_rate(tuned, torch.tensor(0.3).logit())):
        assert statistics(tuned) == pytest.approx(statistics(layer(0.3)), abs=0.03)


def test_a_rate_from_a_tensor_has_the_derivative_of_the_noises_variance():
    torch.manual_seed(0)
    theta, layer = torch.tensor(0.3).logit().requires_grad_(), nn.Dropout()
    with all_shadowed(with_tensor_rate(layer, theta)):
        (layer(torch.ones(400_000)) - 1).square().mean().backward()
    assert float(theta.grad) == pytest.approx(0.3 / 0.7, rel=0.01)  # the variance is exp(θ)


def test_compiled_methods_count_as_compiled():
    class Decorated(nn.Sequential):
        forward = torch.compile(nn.Sequential.forward)

    class Disabled(nn.Sequential):
        forward = torch.compiler.disable(nn.Sequential.forward)

    inner = [nn.Dropout() for _ in range(4)]
    (in_place := nn.Sequential(inner[1])).compile()
    found = compiled_layers(nn.ModuleList([Decorated(inner[0]), in_place, Disabled(inner[2]), inner[3]]))
    assert [layer in found for layer in inner] == [True, True, False, False]


class Damped(Net):
    damping, through = 0.5, staticmethod(lambda number: number)

    def training_step(self, batch, batch_idx):
        return self.loss(batch) + self.through(self.damping) * self.net(batch[0]).square().mean()


@pytest.mark.filterwarnings("error:torch.compile compiled")
def test_a_float_in_arithmetic_is_tuned_as_in_an_eager_fit():
    compiled, eager = (Online({"damping": Attribute("damping")}, max_cost=4) for _ in range(2))
    assert fit(lambda: whole(Damped()), compiled) <= 2 and fit(Damped, eager) == 0
    assert compiled.result.settings == pytest.approx(eager.result.settings, rel=0.02)


def test_a_float_that_is_a_constant_of_the_graph_stops_moving():
    class Clamped(Damped):
        through = staticmethod(lambda number: torch.ones(()).clamp(max=number))

    with pytest.warns(match="compiled the step again each time that 'damping' moved"):
        assert fit(lambda: whole(Clamped()), Online({"damping": Attribute("damping")}, max_cost=4)) <= 4
