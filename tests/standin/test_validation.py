"""A swap is right, or its interval holds the truth, or it is refused."""

import functools

import numpy as np
import pytest
import simpy

import desim
import surrogate
from desim.substitution.checking.paired_runs import PairedRuns
from desim.substitution.recording.attributes import members
from tests.standin.models import erlang_stay, means, source, swap

SETTINGS = {"service": 0.5, "gap": 1.0}
SIMULATOR = desim.Simulator(workers=1)


class Desk(desim.Model):
    hours: float = 150

    def serve(self, env, streams, desk):
        with desk.request() as turn:
            yield turn
            yield env.timeout(streams["work"].exponential(SETTINGS["service"]))

    def run(self, env, streams):
        desk, stays = simpy.Resource(env), []

        def customer():
            came = env.now
            yield from self.serve(env, streams, desk)
            stays.append(env.now - came)

        env.process(source(env, streams["arrivals"], SETTINGS["gap"], customer))
        env.run(until=self.hours)
        return {"stay": np.mean(stays)}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    stand_in = surrogate.StandIn.fit(
        desim.record(Desk(), Desk.serve, n=4, seed=1), seed=0
    )
    stand_in._report = stand_in.compare(loads=[1], n=2, seed=0)
    stand_in.save(path := tmp_path_factory.mktemp("saved") / "desk.desim")
    return functools.partial(surrogate.load, path)


def test_an_edit_to_the_part_is_refused(saved, monkeypatch):
    stand_in = saved()
    desim.substitute(Desk(), Desk.serve, stand_in)
    monkeypatch.setitem(SETTINGS, "service", 0.2)
    with (
        pytest.warns(surrogate.ExtrapolationWarning, match="its code has changed"),
        pytest.raises(ValueError, match=r"in fresh runs .* 'stay' is"),
    ):
        desim.substitute(Desk(), Desk.serve, stand_in)


def test_an_edit_that_is_tolerated_is_within_the_interval(saved, monkeypatch):
    monkeypatch.setitem(SETTINGS, "service", 0.2)
    with pytest.warns(surrogate.ExtrapolationWarning, match="its code has changed"):
        fast = desim.substitute(Desk(), Desk.serve, saved(), tolerance=10)
    stay = SIMULATOR.estimate(fast, "stay", n=40, seed=0)
    assert stay.value > 0.7
    assert stay.low < 0.2 / (1 - 0.2) < stay.high


def test_an_edit_outside_the_part_does_no_harm(saved, monkeypatch):
    monkeypatch.setitem(SETTINGS, "gap", 5.0)
    fast = desim.substitute(Desk(), Desk.serve, saved())
    assert means(fast, 40)["stay"] == pytest.approx(0.5 / 0.9, rel=0.15)


def test_more_runs_cannot_make_an_estimate_surer_than_the_records(saved):
    fast = desim.substitute(Desk(), Desk.serve, saved())
    stay = SIMULATOR.estimate(fast, "stay", n=200, seed=0)
    spread = SIMULATOR.sample(fast, 200, seed=0)["stay"].std()
    assert stay.half_width == pytest.approx(2 * spread / 4**0.5, rel=0.25)
    # A run four times as long is worth all the records.
    longer = fast.replace(hours=600)
    spread = SIMULATOR.sample(longer, 50, seed=0)["stay"].std()
    stay = SIMULATOR.estimate(longer, "stay", n=50, seed=0)
    assert stay.half_width == pytest.approx(2 * spread, rel=0.25)


def test_a_tolerance_is_a_positive_share(saved):
    with pytest.raises(ValueError, match="tolerance is '5%'"):
        desim.substitute(Desk(), Desk.serve, saved(), tolerance="5%")


def two_machines(seed=0):
    env, rng, times = simpy.Environment(), np.random.default_rng(seed), ([], [])

    class Machine:
        def __init__(self, mean):
            self.mean = mean

    def work(machine):
        yield env.timeout(rng.gamma(4, machine.mean / 4))

    def operator(machine, own):
        while True:
            began = env.now
            yield from work(machine)
            own.append(env.now - began)

    for mean, own in zip((1.0, 1.1), times, strict=True):
        env.process(operator(Machine(mean), own))
    env.run(until=150)
    return {"quick": np.mean(times[0]), "slow": np.mean(times[1])}


def test_machines_that_differ_a_little_are_kept_apart():
    """Their records differ by under 4 standard errors, too few for a test to be sure."""
    model = desim.wrap(two_machines)
    found = means(swap(model, "two_machines.work", 4), 40)
    assert found["slow"] / found["quick"] == pytest.approx(1.1, abs=0.07)


def test_a_capacity_that_observe_sets_is_not_ignored(saved):
    fast = desim.substitute(
        desim.observe(Desk()), Desk.serve, saved(), outputs=["stay"]
    )
    with pytest.warns(surrogate.ExtrapolationWarning, match="other servers"):
        roomy = fast.replace({"desk.capacity": 3})
    estimate = SIMULATOR.estimate(roomy, "stay", n=20, seed=0, level=0.99)
    assert estimate.low < erlang_stay(3, 0.5, 1) < estimate.high < 0.7


class Saw(desim.Model):
    time: float = 3.0

    def cut(self, env):
        yield env.timeout(self.time)

    def run(self, env, streams):
        env.run(env.process(self.cut(env)))
        return {"done": env.now}


def test_an_output_with_no_interval_must_be_exact():
    fast = swap(Saw(), Saw.cut, 30)
    with (
        pytest.warns(surrogate.ExtrapolationWarning, match="time never varied"),
        pytest.raises(ValueError, match=r"'done' is 3, not 3\.01"),
    ):
        fast.replace(time=3.01)


EDITED = """
import random, simpy
def serve(env):
    yield env.timeout(random.random())
    if env.now > 1000:
        yield env.timeout(1)
def clerk(env):
    for _ in range(40):
        yield from serve(env)
env = simpy.Environment()
env.run(env.process(clerk(env)))
done = env.now
"""


def test_an_edit_that_no_run_reaches_is_refused(tmp_path):
    (script := tmp_path / "desk.py").write_text(EDITED)
    passages = desim.record(desim.wrap(script), "serve", n=2, seed=1)
    stand_in = surrogate.StandIn.fit(passages, seed=0)
    script.write_text(f"# A comment is no edit.\n{EDITED}")
    desim.substitute(desim.wrap(script), "serve", stand_in)
    script.write_text(EDITED.replace("timeout(1)", "timeout(20)"))
    with pytest.raises(ValueError, match="serve has been edited"):
        desim.substitute(desim.wrap(script), "serve", stand_in)


class Gate(desim.Model):
    limit: float = 0.99

    def enter(self, env, rng):
        yield env.timeout(1 + 100 * (rng.random() > self.limit))

    def run(self, env, streams):
        def visitors():
            for _ in range(500):
                yield from self.enter(env, streams["all"])

        env.run(env.process(visitors()))
        return {"done": env.now}


@pytest.mark.filterwarnings("ignore::surrogate.ExtrapolationWarning")
def test_a_small_change_to_a_threshold_is_refused_or_within_the_interval():
    fast = swap(Gate(), Gate.enter, 8, tolerance=1).replace(limit=0.985)
    done = SIMULATOR.estimate(fast, "done", n=30, seed=0)
    assert done.low < 500 * (1 + 100 * 0.015) < done.high


def backlog(seed=0):
    """Later orders are larger, and most are never begun."""
    env, rng, holds = simpy.Environment(), np.random.default_rng(seed), []
    packer = simpy.Resource(env)

    def pack(size):
        with packer.request() as turn:
            yield turn
            began = env.now
            for _ in range(rng.binomial(size, 0.6)):
                yield env.timeout(rng.uniform(1, 3))
            holds.append(env.now - began)

    for size in range(10, 70):
        env.process(pack(size))
    env.run(until=150)
    return {"hold": np.mean(holds)}


def test_a_replay_of_mostly_unfinished_passages_has_its_error_measured():
    model = desim.wrap(backlog)
    fast = swap(model, "backlog.pack", 8, tolerance=1)
    assert not fast._prepared.exact
    estimate = desim.Simulator(workers=1).estimate(fast, "hold", n=30, seed=0)
    assert estimate.low <= means(model, 200)["hold"] <= estimate.high


def till(habit="", setting=1.0, seed=0):
    env, rng, stays = simpy.Environment(), np.random.default_rng(seed), []
    desk = simpy.PriorityResource(env)

    def pay():
        came, mean = env.now, 0.7
        if habit == "opening":
            yield env.timeout(-env.now % 4)
        with desk.request(priority=(0, -came) if habit == "last first" else 0) as turn:
            yield turn
            if habit == "hurry":
                mean = 0.5 if env.now - came > 2 else 0.8
            if habit == "jump":
                mean = 0.3 if setting < 2.8 else 0.8
            yield env.timeout(rng.exponential(mean))
        stays.append(env.now - came)

    env.process(source(env, np.random.default_rng(seed + 1), 1.0, pay))
    env.run(until=200)
    return {"stays": stays}


@pytest.mark.filterwarnings("ignore::surrogate.FidelityWarning")
@pytest.mark.parametrize("habit", ["opening", "hurry", "last first"])
def test_the_intervals_of_quantiles_hold_where_a_replay_only_approximates(habit):
    model = desim.wrap(till, habit=habit)
    passages = desim.record(model, "till.pay", n=20, seed=1)
    stand_in = surrogate.StandIn.fit(passages, method="replay", seed=0, epochs=1)
    with pytest.raises(ValueError, match="cannot be trusted here"):
        stand_in.attach(simpy.Environment(), desim.Streams(1))
    fast = desim.substitute(model, "till.pay", stand_in)
    real, made = (SIMULATOR.sample(each, 60, seed=2) for each in (model, fast))
    for statistic in (desim.Quantile("stays", 0.5), desim.Quantile("stays", 0.95)):
        estimate, truth = statistic.of(made), statistic.of(real)
        assert estimate.low < truth.high and truth.low < estimate.high


def test_a_jump_between_two_recorded_values_of_a_parameter_is_refused():
    models = [desim.wrap(till, habit="jump", setting=each) for each in (1.0, 3.0)]
    passages = desim.record(models, "till.pay", n=4, seed=1)
    stand_in = surrogate.StandIn.fit(passages, seed=0, epochs=1)
    fast = desim.substitute(models[0], "till.pay", stand_in)
    with pytest.raises(ValueError, match=r"in fresh runs .* 'stays' is"):
        fast.replace(setting=2.5)
    between = models[0].replace(setting=2.5)
    with pytest.raises(ValueError, match="in a pilot run its"):
        stand_in.attach(simpy.Environment(), desim.Streams(1), between)


def test_more_fresh_runs_can_narrow_the_interval_of_a_measured_error():
    model = desim.wrap(till)
    stand_in = surrogate.StandIn.fit(desim.record(model, "till.pay", n=30, seed=1))
    stand_in._fitted.guesses = ["it is taken for a guess"]
    few, many = (desim.substitute(model, "till.pay", stand_in, n=n) for n in (10, 120))
    widths = [
        SIMULATOR.estimate(m, "stays", n=30, seed=0).half_width for m in (few, many)
    ]
    assert widths[1] < 0.8 * widths[0]


def patient(seed=0):
    env, rng = simpy.Environment(), np.random.default_rng(seed)
    desk = simpy.Resource(env)

    def ask():
        with desk.request() as turn:
            if turn in (yield turn | env.timeout(20)):
                yield env.timeout(rng.exponential(0.3))

    env.process(source(env, rng, 1.0, ask))
    env.run(until=200)


def test_a_load_at_which_entities_may_first_give_up_is_refused_by_hand():
    passages = desim.record(desim.wrap(patient), "patient.ask", n=2, seed=1)
    env = simpy.Environment()
    visit = surrogate.StandIn.fit(passages).attach(env, desim.Streams(1))
    env.process(source(env, np.random.default_rng(0), 0.2, visit))
    with (
        pytest.warns(surrogate.ExtrapolationWarning),
        pytest.raises(ValueError, match="at a higher load"),
    ):
        env.run(until=100)


class Placeholder:
    __slots__ = ("unset",)

    def __getattr__(self, name):
        raise RuntimeError("not ready")


def test_an_object_that_refuses_every_attribute_has_no_members():
    assert members(Placeholder()) == {}


@pytest.mark.parametrize(("share", "is_refused"), [(0.1, True), (0.7, False)])
def test_an_output_must_have_a_value_as_often_as_the_original(share, is_refused):
    def side(seed, share):
        draws = np.random.default_rng(seed).random((100, 2))
        return lambda run: {"load": draws[run, :1] if draws[run, 1] < share else []}

    runs = PairedRuns(side(0, 0.7), side(1, share))
    wrong = runs.compare(["load"], 0.1, 10, np.inf)["load"].wrong
    assert ("values a run, not 0." in wrong) == is_refused == bool(wrong)
