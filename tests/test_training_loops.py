"""`Team` in loops that skip, freeze, load, overflow and differ from worker to worker."""

import contextlib
import copy
import threading
import warnings

import numpy as np
import pytest
import torch
from support.learning import assert_same, batch, loss_of, seeded, small, step_once, with_a_restart
from support.team import cluster, raises, team
from torch import nn

from qconsensus.errors import InputError
from qconsensus.training import Team

pytestmark = [
    pytest.mark.torch,
    pytest.mark.filterwarnings("error:The workers' weights", "ignore:The loop was left"),
]
modes = pytest.mark.parametrize("mode", [{}, {"every": 4, "bits": 4}], ids=str)


def trained(body, mode, make=small, optimizer=None, nodes=2):
    """The model that all workers end on. `body(crew, model, optimizer, i)` is the loop."""

    def work(node, i):
        model = make(i)
        chosen = optimizer(model) if optimizer else torch.optim.Adam(model.parameters(), 0.01)
        with Team(model, chosen, node=node, **mode) as crew:
            body(crew, model, chosen, i)
        return model

    assert_same(models := team(work, nodes))
    assert all(one.isfinite().all() for one in models[0].parameters())
    return models[0]


def plain_loop(crew, model, optimizer, i, count=12):
    for step in crew.steps(count):
        step_once(optimizer, loss_of(model, i, step))


def sgd(model):
    return torch.optim.SGD(model.parameters(), 0.05)


def assert_learned(model):
    assert loss_of(model, 9, 9) < 0.7 * loss_of(small(), 9, 9)


# Optimizers.


class Subclass(torch.optim.SGD):
    def step(self, closure=None):
        return super().step(closure)


class Holder(torch.optim.Optimizer):
    """Like a sharpness-aware optimizer, it is stepped through a method of its own."""

    def __init__(self, parameters, rate):
        super().__init__(parameters, {"lr": rate})
        self.base = torch.optim.SGD(self.param_groups, rate)
        self.param_groups, self.step = self.base.param_groups, self.second_step

    def second_step(self):
        self.base.step()


class Unhooked(torch.optim.Optimizer):
    def __init__(self, parameters, rate):
        self._inner = [torch.optim.SGD([one], rate) for one in parameters]
        self.param_groups = [one.param_groups[0] for one in self._inner]
        self.defaults, self.state = {}, {}

    def step(self):
        assert all(group["params"][0].grad.abs().max() < 100 for group in self.param_groups)
        for one in self._inner:
            one.step()

    def state_dict(self):
        return {}


@pytest.mark.parametrize("kind", [Subclass, Holder, Unhooked])
@pytest.mark.parametrize("every", [1, 3])
@pytest.mark.parametrize("has_loop", [True, False])
def test_wrapping_optimizers_train_as_plain_ones_do_under_a_scaler(kind, every, has_loop):
    def body(crew, model, optimizer, i):
        scaler = torch.GradScaler("cpu")
        for step in crew.steps(8) if has_loop else range(8):
            scaler.scale(loss_of(model, i, step)).backward()
            scaler.step(optimizer), scaler.update(), model.zero_grad()

    mode = {"every": every}
    wrapped = trained(body, mode, optimizer=lambda model: kind(model.parameters(), 0.05))
    assert_same([wrapped, trained(body, mode, optimizer=sgd)])


@modes
def test_a_compiled_step(mode):
    def body(crew, model, optimizer, i):
        update = optimizer.step if i else torch.compile(lambda: optimizer.step(), backend="eager")
        for step in crew.steps(8):
            loss_of(model, i, step).backward()
            update(), optimizer.zero_grad()
        assert crew.state_dict()["updates"] == 8

    assert_learned(trained(body, mode, optimizer=sgd))


@pytest.mark.parametrize("has_loop", [True, False])
def test_updates_that_pass_the_optimizer_by_are_refused(has_loop):
    def work(node, i):
        model, taken = small(), []
        with (
            raises(InputError, "no optimizer's step()"),
            Team(model, sgd(model), node=node) as crew,
        ):
            for step in crew.steps(100) if has_loop else range(1):
                step_once(sgd(model), loss_of(model, i, step))
                taken.append(step)
        return taken

    assert team(work, 2) == [[0], [0]]


@modes
def test_gradients_of_another_type_than_their_weights(mode):
    def make(i):
        model = small(i).bfloat16()
        for one in model.parameters():
            one.grad_dtype = torch.float32
        return model

    def body(crew, model, optimizer, i):
        for step in crew.steps(6):
            x = batch(i, step).bfloat16()
            (model(x) if i else model[0](x)).square().mean().backward()
            optimizer.step()
            assert mode or model[2].weight.grad.dtype == torch.float32
            optimizer.zero_grad()

    assert not torch.equal(trained(body, mode, make, sgd)[2].weight, make(0)[2].weight)


# Workers that do not take the same steps.


@modes
@pytest.mark.parametrize("skipped", [[2], [3], [0, 1, 10, 11]])
def test_a_skipped_batch_with_clipping_and_a_scheduler(mode, skipped):
    def work(node, i):
        optimizer = torch.optim.Adam((model := small(i)).parameters(), 0.03)
        scheduler = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.95)
        with Team(model, optimizer, state={"s": scheduler}, node=node, **mode) as crew:
            for step in crew.steps(12):
                if i == 0 and step in skipped:
                    continue
                loss_of(model, i, step).backward()
                crew.average_gradients()
                nn.utils.clip_grad_norm_(model.parameters(), 0.5)
                optimizer.step(), scheduler.step(), optimizer.zero_grad()
        assert mode or scheduler.last_epoch == 12
        return model

    assert_same(models := team(work))
    assert_learned(models[0])


@modes
@pytest.mark.parametrize("epochs", [None, 3])
def test_shards_of_unequal_length_are_trained_to_their_ends(mode, epochs):
    def body(crew, model, optimizer, i):
        for _ in crew.steps(epochs) if epochs else [0]:
            for step in range(5 + 9 * i):
                step_once(optimizer, loss_of(model, i, step))

    model = trained(body, mode, optimizer=sgd)
    assert_learned(model)
    if not (mode or epochs):
        optimizer = sgd(right := small())
        for step in range(14):
            losses = [loss_of(right, i, step) for i in range(step >= 5, 2)]
            step_once(optimizer, sum(losses) / len(losses))
        torch.testing.assert_close(model.state_dict(), right.state_dict())


def test_workers_that_keep_updating_in_different_steps_are_told():
    def body(crew, model, optimizer, i):
        for step in crew.steps(6):
            (step + i) % 2 or step_once(optimizer, loss_of(model, i, step))

    with pytest.warns(UserWarning, match="only some workers have made an update"):
        trained(body, {})


def test_counts_that_differ_are_refused_at_the_start():
    def work(node, i):
        with raises(InputError, "from 10 to 11"), Team(m := small(), sgd(m), node=node) as crew:
            pytest.fail(f"it took step {next(crew.steps(10 + i))}")

    team(work, 2)


@pytest.mark.filterwarnings("ignore:Node ")
def test_a_worker_that_zip_cuts_short_does_not_end_well():
    def program(open_node, batches):
        with open_node() as node, Team(m := small(), o := sgd(m), every=5, node=node) as crew:
            for _ in range(2):
                for step, _ in zip(crew.steps(20), range(batches)):
                    step_once(o, loss_of(m, batches, step))

    def short(open_node):
        with raises(InputError, "again left a loop early", "same count"):
            program(open_node, 3)

    with pytest.warns(UserWarning) as heard:
        cluster(lambda open_node: program(open_node, 20), short)
    texts = str([str(one.message) for one in heard])
    assert "at step 3 and another at step 20" in texts and "ended without node 1" in texts


# Tensors that one optimizer does not step.


@modes
@pytest.mark.parametrize("teams", [1, 2])
def test_two_optimizers_on_one_model_through_a_restart(mode, teams):
    def program(node, i, tick):
        model = small(i)
        first, second = sgd(model[0]), sgd(model[2])
        inner = Team(model, second, node=node, **mode) if teams == 2 else threading.Lock()
        state = {"inner": inner if teams == 2 else second}
        with inner, Team(model, first, state=state, node=node, **mode) as crew:
            for step in crew.steps(23):
                tick(step)
                loss_of(model, i, step).backward()
                first.step(), second.step(), model.zero_grad()
            return copy.deepcopy(model)

    assert_same(models := with_a_restart(program, 6))
    assert_learned(models[0])


def test_a_team_that_takes_anothers_place_keeps_a_stream_of_its_own():
    def work(node, i):
        models = [nn.Linear(20, 20) for _ in range(3)]  # long enough to be coded
        nn.init.zeros_(models[2].weight)
        optimizers = [sgd(model) for model in models]
        gone, staying, new = (Team(*one, node=node, bits=4) for one in zip(models, optimizers))
        with contextlib.ExitStack() as first:
            first.enter_context(gone)
            with staying:
                first.close()
                with new:
                    for _ in range(3):  # what the first's rounding loses must not move the second
                        step_once(optimizers[1], models[1](torch.arange(20.0) + i).mean())
                        step_once(optimizers[2], 0 * models[2](torch.ones(20)).mean())
        return models[2].weight.abs().max().item()

    assert set(team(work)) == {0}


@modes
def test_a_moving_average_inside_the_model(mode):
    def make(i):
        return nn.ModuleDict({"live": small(i), "mean": small(i + 5).requires_grad_(False)})

    def body(crew, model, optimizer, i):
        for step in crew.steps(30):
            step_once(optimizer, loss_of(model["live"], i, step))
            for mean, live in zip(model["mean"].parameters(), model["live"].parameters()):
                mean.data.lerp_(live.data, 0.3)

    assert_learned(trained(body, mode, make, lambda model: sgd(model["live"]))["mean"])


@modes
def test_a_group_added_in_mid_run_and_a_resized_buffer_reach_a_restarted_worker(mode):
    def program(node, i, tick):
        model = small(i)
        model.register_buffer("peaks", torch.ones(1)), model.register_buffer("late", None)
        model[0].requires_grad_(False)
        optimizer = torch.optim.AdamW(model[2].parameters(), 0.01)
        with Team(model, optimizer, node=node, **mode) as crew:
            for step in crew.steps(14):
                if step == 2:
                    optimizer.add_param_group({"params": model[0].requires_grad_().parameters()})
                    model.late = torch.full((2,), float(i))
                tick(step)
                model.peaks.resize_(2 + step).fill_(i)
                step_once(optimizer, loss_of(model, i, step))
        return model

    assert_same(models := with_a_restart(program, 6))
    assert not torch.equal(models[0][0].weight, small()[0].weight)
    assert models[0].peaks.tolist() == [0.5] * 15


@modes
def test_long_integers_are_never_rounded(mode):
    def make(i):
        model = small(i)
        model.register_buffer("fixed", torch.tensor([2**63 - 1, -(2**61) + 1, i]))
        model.register_buffer("count", torch.tensor(2**60 + 1))
        return model

    def body(crew, model, optimizer, i):
        for step in crew.steps(4):
            model.count += 2 * i
            step_once(optimizer, loss_of(model, i, step))

    model = trained(body, mode, make)
    assert model.fixed.tolist() == [2**63 - 1, -(2**61) + 1, 0] and model.count == 2**60 + 5


@pytest.mark.parametrize("mode", [{"bits": 2}, {"every": 4}, {"every": 4, "bits": 2}], ids=str)
def test_a_frozen_layer_and_rows_without_gradients_stay_as_they_are(mode):
    def make(i):
        parts = nn.Embedding(50, 20, padding_idx=0), nn.Linear(20, 30), nn.Linear(30, 1)
        return nn.Sequential(*parts)

    def body(crew, model, optimizer, i):
        unused = model[0].weight[40:].clone()
        for step in crew.steps(22):
            if step == 8:
                frozen = model[1].requires_grad_(False).weight.clone()
            words = (torch.arange(30) + step + i) % 40
            step_once(optimizer, (model(words)[:, 0] - words % 2).square().mean())
        assert torch.equal(model[1].weight, frozen) and torch.equal(model[0].weight[40:], unused)
        assert not model[0].weight[0].any()

    trained(body, mode, lambda i: seeded(lambda: make(i), i))


def test_only_what_differs_travels_at_the_start():
    def work(node, i):
        base = seeded(lambda: nn.Linear(20, 100_000)).requires_grad_(False)
        model = nn.ModuleList([base, small(i)])
        with Team(model, optimizer := sgd(model[1]), every=4, node=node) as crew:
            plain_loop(crew, model[1], optimizer, i)
        assert node.bytes_sent < 100_000
        return model

    assert_same(team(work, 2))


# Weights that the program loads.


@pytest.mark.parametrize("ending", ["no loop", "last step", "after the loop", "break"])
def test_the_best_weights_are_kept(ending):
    best = small(7)

    def body(crew, model, optimizer, i):
        for step in range(11) if ending == "no loop" else crew.steps(11):
            step_once(optimizer, loss_of(model, i, step))
            if (ending, step) in (("last step", 10), ("break", 9)):
                torch.nn.utils.vector_to_parameters(
                    torch.nn.utils.parameters_to_vector(best.parameters()), model.parameters()
                )
                if ending == "break":
                    break
        if ending in ("no loop", "after the loop"):
            model.load_state_dict(best.state_dict())

    assert_same([best, trained(body, {"every": 4, "bits": 2})])


@pytest.mark.parametrize("way", ["model", "mid-period", "team", "new team"])
def test_what_follows_a_load_does_not_depend_on_the_garbage_before_it(way):
    def ending(size):
        def steps(crew, model, optimizer, i, first, stop):
            good = copy.deepcopy(crew.state_dict())
            for step in crew.steps(stop, first):
                if step == 8 + (way == "mid-period") and way != "new team":
                    crew.load_state_dict(good) if way == "team" else model.load_state_dict(start)
                step_once(optimizer, (size if step == 5 else 1) * loss_of(model, i, step))

        def work(node, i):
            optimizer = sgd(model := small())
            for first, stop in ((0, 8), (8, 16)) if way == "new team" else ((0, 16),):
                model.load_state_dict(start)
                with Team(model, optimizer, every=4, bits=2, node=node) as crew:
                    steps(crew, model, optimizer, i, first, stop)
            return model

        return team(work, 2)[0]

    start = small().state_dict()
    assert_same([ending(1), ending(30)])


# Bad numbers.


@modes
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_nan_on_one_worker_is_left_out_once(mode, bad):
    def body(crew, model, optimizer, i):
        for step in crew.steps(24):
            x = batch(i, step) * (bad if (i, step) == (1, 5) else 1)
            step_once(optimizer, (model(x)[:, 0] - x[:, :3].sum(1)).square().mean())

    with pytest.warns(UserWarning, match="of node 1 held NaN or infinity") as heard:
        model = trained(body, mode, lambda i: nn.Sequential(nn.BatchNorm1d(20), small(i)), nodes=3)
    assert len(heard) == 3 and model[0].running_var.isfinite().all()
    assert_learned(model)


@modes
def test_a_nan_on_all_workers_spoils_nothing(mode):
    def body(crew, model, optimizer, i):
        for step in crew.steps(32):
            step_once(optimizer, loss_of(model, i, step) * (np.nan if step == 5 else 1))

    with pytest.warns(UserWarning, match="of nodes 0.* 1 held NaN"):
        assert_learned(trained(body, mode))


@pytest.mark.parametrize("nodes", [2, 3])
def test_clip_shortens_a_wild_change(nodes):
    def body(crew, model, optimizer, i):
        for step in crew.steps(24):
            step_once(optimizer, loss_of(model, i, step) * (1000 if (i, step) == (1, 15) else 1))

    with warnings.catch_warnings(action="ignore"):
        ruined = trained(body, {"every": 4}, optimizer=sgd, nodes=nodes)
    assert loss_of(ruined, 9, 9) > loss_of(small(), 9, 9)
    with pytest.warns(UserWarning, match="In step 15, the change of node 1 .* shortened to 3"):
        assert_learned(trained(body, {"every": 4, "clip": 3}, optimizer=sgd, nodes=nodes))
