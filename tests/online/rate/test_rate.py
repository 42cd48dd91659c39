"""`LearningRate` under `Online`: it finds a rate from either side, keeps the schedule, and never moves the weights."""

from dataclasses import replace
from functools import partial
from statistics import geometric_mean

import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import LearningRateMonitor
from torch import nn, optim
from torch.optim import lr_scheduler
from torch.utils.data import DataLoader

from lightning_drmad import L2, DrMAD, DrMADWarning, Frozen, LearningRate, Online, Scale
from lightning_drmad.callbacks.plan import FitPlan
from lightning_drmad.online.online_callback import WarmStart
from tests.online.test_any_training import Thaws, trainable_only
from tests.online.weights.test_averaging import AveragesEverything
from tests.support.cases import Stream
from tests.support.models import Case, Net, examples, flat, mlp, train_loader

STEPS = 120


def rows():
    return train_loader(480, batch_size=24), DataLoader(examples(200, 2), 200)


def decaying(optimizer, rate, model=Net):
    def configure(parameters):
        built = optimizer(parameters, lr=rate)
        return [built], [{"scheduler": lr_scheduler.CosineAnnealingLR(built, STEPS), "interval": "step"}]

    return Case(partial(model, optimizer=configure), rows, {"max_steps": STEPS, "limit_val_batches": 0})


def final_loss(case, *callbacks):
    return case.fit(*callbacks)[0].loss(examples(1000, 3).tensors).item()


def rate_alone(**options):
    return Online({"lr": LearningRate(**options)}, average=False, max_cost=9)


def search_of(online):
    return next(entry for entry in online.result.history if entry["event"] == "search")


def seeded(number):
    def build(optimizer):
        torch.manual_seed(number)
        return Net(optimizer=optimizer)

    return build


MOMENTUM = partial(optim.SGD, momentum=0.9)


@pytest.mark.parametrize(
    ("optimizer", "good", "bad"),
    [
        (optim.AdamW, 0.03, 1e-4),
        (optim.AdamW, 0.03, 5.0),
        (MOMENTUM, 0.05, 1e-4),
        (optim.SGD, 0.3, 100.0),
        (optim.RMSprop, 0.02, 1e-4),
        (optim.Adagrad, 0.2, 1e-3),
    ],
    ids=["Adam, low", "Adam, high", "SGD, low", "SGD, high", "RMSprop", "Adagrad"],
)
def test_it_recovers_from_a_bad_rate(optimizer, good, bad):
    best = [final_loss(decaying(optimizer, good, seeded(number))) for number in range(3)]
    tuned = [final_loss(decaying(optimizer, bad, seeded(number)), rate_alone()) for number in range(3)]
    assert not final_loss(decaying(optimizer, bad, seeded(0))) < 2 * best[0]
    assert geometric_mean(tuned) < 1.15 * geometric_mean(best)


@pytest.mark.parametrize(("scale", "offset"), [(1000, 0), (0.001, 0), (1, 100), (1, -100), (-1, 0)])
def test_the_scale_and_offset_of_the_loss_change_nothing(scale, offset, float64):
    class InUnits(Net):
        def training_step(self, batch, batch_idx):
            return abs(scale) * self.loss(batch) + offset

        def validation_step(self, batch, batch_idx):
            self.log("val_loss", scale * self.loss(batch) + offset)

    optimizer = partial(optim.Adam, eps=1e-30)
    expected, _ = decaying(optimizer, 1e-3).fit(usual := Online())
    found, _ = decaying(optimizer, 1e-3, InUnits).fit(online := Online(mode="max" if scale < 0 else "min"))
    assert online.result.settings["lr"] == pytest.approx(usual.result.settings["lr"]) != 1e-3
    torch.testing.assert_close(found.state_dict(), expected.state_dict(), rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize(
    "options",
    [{}, {"accumulate_grad_batches": 3}, {"gradient_clip_val": 0.05}],
    ids=["plain", "accumulated", "clipped"],
)
def test_a_trial_scores_the_mean_weights_of_a_plain_fit_at_its_rate(options, float64):
    """Every batch is the same one, so the trial's order of batches does not matter."""

    class Notes(Callback):
        def on_before_optimizer_step(self, trainer, pl_module, _):
            path.append(flat(pl_module.state_dict()))

    def case(rate, steps):
        data = DataLoader([examples(24, 1).tensors] * 6, None), DataLoader(examples(64, 2), 8)
        return Case(partial(Net, optimizer=partial(MOMENTUM, lr=rate)), lambda: data, {"max_steps": steps} | options)

    case(1e-3, 20).fit(online := Online({"lr": LearningRate(), "l2": L2(init=0.1)}, max_cost=99))
    trial, path = search_of(online)["trials"][1], []
    plain = case(1e-3 * trial["factor"], 9)
    model, _ = plain.fit(Frozen({"l2": L2(init=0.1)}), Notes())
    mean = sum((t**3 - (t - 1) ** 3) / 8**3 * path[t] for t in range(1, 9))
    nn.utils.vector_to_parameters(mean, [p for _, p in sorted(model.named_parameters())])
    assert trial["val_loss"] == pytest.approx(plain.validation_loss(model), rel=1e-9)


def test_under_a_weight_map_the_rate_is_that_of_the_map_written_into_the_model(float64):
    class Tripled(nn.Module):
        def forward(self, weight):
            return 3 * weight

    def written_in(optimizer):
        model = Net(optimizer=optimizer)
        nn.utils.parametrize.register_parametrization(model.net[0], "weight", Tripled())
        return model

    decaying(optim.SGD, 1e-3, written_in).fit(expected := Online({"lr": LearningRate()}, max_cost=99))
    mapped = DrMAD({"lr": LearningRate(), "s": Scale(init=3.0, params="net.0.weight")})
    with mapped.following(FitPlan(WarmStart(("lr",)))):
        decaying(optim.SGD, 1e-3).fit(mapped)
    assert mapped.values["lr"].mean() == pytest.approx(expected.values["lr"].mean()) != 0


@pytest.mark.parametrize("rate", [1e-4, 5.0])
def test_batch_norm_is_judged_by_fresh_statistics_even_with_a_last_batch_of_one_row(rate):
    def with_batch_norm(optimizer):
        return Net(mlp(nn.BatchNorm1d(6, momentum=0.01)), optimizer)

    case = replace(
        decaying(optim.Adam, rate, with_batch_norm), data=lambda: (rows()[0], DataLoader(examples(97, 2), 8))
    )
    case.fit(online := rate_alone())
    assert 0.005 < online.result.settings["lr"] < 0.5


def test_trials_are_scored_by_their_own_weights_and_not_by_the_users_average():
    case = decaying(optim.Adam, 1e-4, lambda optimizer: AveragesEverything(optimizer=optimizer))
    case.fit(online := rate_alone())
    assert online.result.settings["lr"] > 5e-3


def test_a_fit_that_a_raised_rate_ruins_late_ends_with_an_earlier_average():
    class HasACliff(Net):
        def training_step(self, batch, batch_idx):
            is_too_fast = self.trainer.optimizers[0].param_groups[0]["lr"] > 2e-3 and self.global_step == 70
            return self.loss(batch) * (torch.nan if is_too_fast else 1)

    case = decaying(optim.Adam, 1e-3, HasACliff)
    with pytest.warns(DrMADWarning):
        assert final_loss(case, Online()) < final_loss(case)


def test_a_stream_is_read_once_and_its_rate_is_found_from_the_first_batches():
    def once():
        return (batch for batch in DataLoader(Stream(24 * STEPS, 1, 0), 24)), rows()[1]

    case = replace(decaying(optim.Adam, 1e-4), data=once)
    model, fitted = case.fit(online := rate_alone())
    assert (fitted.global_step, search_of(online)["training_steps"]) == (STEPS, 8)
    assert model.loss(examples(1000, 3).tensors) < 0.3 * final_loss(case)


def test_a_rate_that_was_raised_for_a_head_is_tried_again_when_the_rest_thaws():
    case = Case(partial(Net, optimizer=trainable_only), rows, {"max_steps": 60})
    case.fit(online := rate_alone(), Thaws())
    assert [entry["training_steps"] for entry in online.result.history if entry["event"] == "search"] == [0, 21]


class Rates(Callback):
    """The rates of each step: as the optimizer used them, and as `LearningRateMonitor` logged them."""

    def on_train_start(self, trainer, pl_module):
        self.used = []
        optimizer = trainer.optimizers[0]
        optimizer.register_step_post_hook(lambda *_: self.used.append([g["lr"] for g in optimizer.param_groups]))


def in_two_groups(schedule, **config):
    def configure(parameters):
        first, *rest = parameters
        built = optim.Adam([{"params": rest}, {"params": [first], "lr": 2e-5}], lr=1e-4)
        return [built], [{"scheduler": schedule(built), "interval": "step"} | config] if schedule else []

    return configure


class WarmsUpByHand(Net):
    def training_step(self, batch, batch_idx):
        for group, peak in zip(self.trainer.optimizers[0].param_groups, (1e-4, 2e-5)):
            group["lr"] = peak * min(1, (self.global_step + 1) / 30)
        return super().training_step(batch, batch_idx)


class DecaysByHand(Net):
    def training_step(self, batch, batch_idx):
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] *= 0.98
        return super().training_step(batch, batch_idx)


SCHEDULES = {
    "scaled by hand": partial(DecaysByHand, optimizer=in_two_groups(None)),
    "warm-up": partial(Net, optimizer=in_two_groups(partial(lr_scheduler.LambdaLR, lr_lambda=lambda t: min(1, t / 9)))),
    "steps": partial(Net, optimizer=in_two_groups(partial(lr_scheduler.StepLR, step_size=25, gamma=0.1))),
    "plateau": partial(
        Net,
        optimizer=in_two_groups(
            partial(lr_scheduler.ReduceLROnPlateau, patience=0, threshold=1.0), interval="epoch", monitor="val_loss"
        ),
    ),
    "by hand": partial(WarmsUpByHand, optimizer=in_two_groups(None)),
}


@pytest.mark.filterwarnings("ignore::lightning_drmad.DrMADWarning")
@pytest.mark.parametrize("name", SCHEDULES)
def test_the_rate_multiplies_the_users_schedule_and_is_the_one_logged(name):
    case = Case(SCHEDULES[name], rows, {"max_steps": 60, "log_every_n_steps": 1})
    case.fit(own := Rates())
    online, monitor = Online({"lr": LearningRate(), "l2": L2()}, max_cost=9), LearningRateMonitor("step")
    case.fit(online, tuned := Rates(), monitor, options={"logger": True})
    first = search_of(online)["training_steps"] if name != "by hand" else 31
    factors = (torch.tensor(tuned.used, dtype=torch.float64) / torch.tensor(own.used, dtype=torch.float64))[first + 3 :]
    assert factors.flatten().tolist() == pytest.approx([float(online.values["lr"].mean().exp())] * factors.numel())
    assert factors[0, 0] > 3
    assert monitor.lrs["lr-Adam/pg1"] == [rates[0] for rates in tuned.used]


@pytest.mark.parametrize("by_hand", [False, True])
def test_a_long_warm_up_does_not_pass_for_a_low_rate(by_hand):
    def share(step):
        return min((step + 1) / 100, 1)

    class ByHand(Net):
        def on_train_batch_start(self, *_):
            self.trainer.optimizers[0].param_groups[0]["lr"] = 0.2 * share(self.global_step)

    def configure(parameters):
        built = MOMENTUM(parameters, lr=0.2)
        return [built], [] if by_hand else [{"scheduler": lr_scheduler.LambdaLR(built, share), "interval": "step"}]

    case = Case(partial(ByHand if by_hand else Net, optimizer=configure), rows, {"max_steps": 150})
    assert final_loss(case, rate_alone()) < 1.15 * final_loss(case)


def test_a_rise_of_the_users_rate_that_could_not_be_foreseen_is_not_multiplied():
    class Jumps(Callback):
        def on_train_batch_start(self, trainer, *_):
            trainer.optimizers[0].param_groups[0]["lr"] = {20: 1e-3, 30: 0.9}.get(trainer.global_step // 10 * 10, 1e-4)

    Case(partial(Net, optimizer=partial(optim.Adam, lr=1e-4)), rows, {"max_steps": 40}).fit(
        rate_alone(), Jumps(), rates := Rates()
    )
    assert 1e-3 < rates.used[0][0] < 0.9
    assert [rate for (rate,) in rates.used] == pytest.approx(rates.used[0] * 30 + [0.9] * 10)


def test_an_optimizer_that_sets_its_own_rate_keeps_it():
    class LikeProdigy(optim.Adam):
        def __init__(self, parameters, lr):
            super().__init__([{"params": parameters, "growth_rate": 2.0}], lr=lr)

    case = decaying(LikeProdigy, 1e-4)
    with pytest.warns(DrMADWarning, match="leaves the learning rate of this LikeProdigy alone"):
        tuned, _ = case.fit(rate_alone())
    assert torch.equal(flat(tuned.state_dict()), flat(case.fit()[0].state_dict()))


def test_a_search_that_fails_says_why_and_leaves_the_rate_alone():
    class RejectsFarWeights(Net):
        def validation_step(self, batch, batch_idx):
            if self.net[0].weight.abs().max() > 0.5:
                raise ValueError("too far")
            super().validation_step(batch, batch_idx)

    case = decaying(optim.Adam, 1e-3, RejectsFarWeights)
    with pytest.warns(DrMADWarning, match="search for a learning rate failed.*too far"):
        assert final_loss(case, rate_alone()) == final_loss(case)


def test_a_model_that_cannot_gain_in_validation_keeps_its_rate():
    class Opposed(Net):
        def validation_step(self, batch, batch_idx):
            self.log("val_loss", -self.loss(batch))

    case = decaying(optim.Adam, 1e-3, Opposed)
    with pytest.warns(DrMADWarning, match="No trial.*left alone"):
        assert final_loss(case, rate_alone()) == final_loss(case)


@pytest.mark.parametrize(("rate", "bounds", "expected"), [(1e-4, (None, 2), 2e-4), (5.0, (0.5, None), 2.5)])
def test_bounds_hold(rate, bounds, expected):
    decaying(optim.Adam, rate).fit(online := rate_alone(bounds=bounds))
    assert online.result.settings["lr"] == pytest.approx(expected)
