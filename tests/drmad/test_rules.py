import pytest
import torch

from lightning_drmad import L2, DrMAD, DrMADError, Exact, OptimizerRule, Shortcut, register_rule
from lightning_drmad.drmad.reverse.rules.registry import rule_for
from tests.support.cases import OPTIMIZERS, optimizing
from tests.support.models import assert_matches_finite_differences, l2_by_hand


@pytest.mark.parametrize("name", [name for name in OPTIMIZERS if "groups" not in name])
def test_the_flow_is_where_the_real_optimizer_settles(name, float64):
    weight = torch.tensor([0.5, -2.0], requires_grad=True)
    optimizer = OPTIMIZERS[name]([weight])
    optimizer.param_groups[0] |= {"lr": 1e-7}
    path = []
    for step in range(400):  # an alternating part keeps a centred variance from vanishing
        weight.grad = torch.tensor([1.0, 3.0]) * (1 + 0.5 * (-1) ** step)
        optimizer.step()
        path.append(weight.detach().clone())
    two_back, before = path[-3:-1]
    rule, settings = rule_for(optimizer), optimizer.param_groups[0]
    flow, preconditioner = rule.flow(settings), rule.preconditioner(optimizer.state[weight], settings)
    pull = (torch.tensor([1.0, 3.0]) + flow.weight_decay * before) * (1 if preconditioner is None else preconditioner)
    torch.testing.assert_close((weight - two_back) / 2, -flow.rate * pull - flow.shrink * before, rtol=0.15, atol=0)


def softsign_descent(slip=1.0):
    class Softsign(torch.optim.Optimizer):
        def __init__(self, parameters):
            super().__init__(parameters, {"lr": 0.1})

        def step(self, closure):
            closure()
            for weight in self.param_groups[0]["params"]:
                self.state[weight]["mean"] = mean = 0.5 * self.state[weight].get("mean", 0) + weight.grad
                weight.data -= self.param_groups[0]["lr"] * mean / (1 + mean.abs())

    class Rule(OptimizerRule):
        def update(self, weight, gradient, state, settings):
            mean = 0.5 * slip * state.get("mean", 0) + gradient
            return weight - settings["lr"] * mean / (1 + mean.abs()), {"mean": mean}

    register_rule(Softsign, Rule())
    return optimizing(Softsign)


def test_a_users_rule_needs_only_its_update(float64):
    case, drmad = softsign_descent(), DrMAD({"l2": L2(init=0.05)}, reverse=Exact())
    case.fit(drmad)
    assert_matches_finite_differences(
        lambda values: case.validation_loss(case.plain_fit(l2_by_hand(values))[0]),
        drmad.values,
        drmad.hypergradients,
        1e-6,
    )


@pytest.mark.parametrize(
    ("slip", "reverse", "cause"), [(1.1, Exact, "not what Rule predicts"), (1, Shortcut, "Rule.flow")]
)
def test_a_wrong_or_incomplete_rule_is_refused(slip, reverse, cause):
    with pytest.raises(DrMADError, match=cause):
        softsign_descent(slip).fit(DrMAD({"l2": L2()}, reverse=reverse()))
