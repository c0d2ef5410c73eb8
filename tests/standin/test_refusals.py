"""A swap is never silently wrong."""

import contextlib
import types

import numpy as np
import pandas as pd
import pytest
import simpy

import desim
import surrogate
from tests.standin.models import Clinic, means, source, swap


def office(habit="", seed=0):
    env, rng = simpy.Environment(), np.random.default_rng(seed)
    clerk, bell, forms = simpy.Resource(env), env.event(), simpy.FilterStore(env)
    stays, waiting, polls = [], [], [0]
    stats, table = types.SimpleNamespace(smooth=0.0), pd.DataFrame({"wait": [0.0]})
    forms.items += [1, 2]

    def serve(stats):
        came = env.now
        if habit == "shares":
            yield forms.put((yield forms.get()))
        if habit == "list":
            waiting.append(came)
        turn = clerk.request()
        yield turn
        wait = env.now - came
        if habit == "bell" and not bell.triggered:
            bell.succeed()
        yield env.timeout(rng.exponential(0.6))
        if habit == "list":
            waiting[:] = [time for time in waiting if time > came + 1]
        elif habit == "smooth":
            stats.smooth += 0.1 * (wait - stats.smooth)
        elif habit == "frame":
            table.loc[table.wait >= 0, "wait"] += wait
        if habit == "keeps":
            return turn
        clerk.release(turn)

    def visitor():
        came = env.now
        turn = yield from serve(stats)
        if turn:
            clerk.release(turn)
        stays.append(env.now - came)
        polls.append(len(waiting))

    def other():
        while habit == "shares":
            form = yield forms.get()
            yield env.timeout(1)
            yield forms.put(form)
            yield from serve(stats)
        yield bell

    env.process(source(env, rng, 1.0, visitor))
    env.process(other())
    env.run(until=100)
    return {
        "stay": np.mean(stays),
        "effect": sum(polls) + stats.smooth + table["wait"][0],
    }


@pytest.mark.parametrize(
    ("habit", "named"),
    [
        ("list", "appends to 'waiting'"),
        ("smooth", "sets 'stats.smooth'"),
        ("frame", "writes to the DataFrame 'table'"),
    ],
)
def test_an_output_that_needs_a_side_effect_is_refused_and_the_others_kept(
    habit, named
):
    model = desim.wrap(office, habit=habit)
    passages = desim.record(model, "office.serve", n=1, seed=1)
    stand_in = surrogate.StandIn.fit(passages, seed=0)
    with pytest.raises(ValueError, match=r"'effect' would be wrong") as refusal:
        desim.substitute(model, "office.serve", stand_in)
    assert named in str(refusal.value)
    assert "outputs=['stay']" in str(refusal.value)
    fast = desim.substitute(model, "office.serve", stand_in, outputs=["stay"])
    assert list(means(fast, 2)) == ["stay"]


def test_a_shared_filter_store_is_refused_unless_allowed():
    model = desim.wrap(office, habit="shares")
    with pytest.raises(ValueError, match=r"shares 'forms'.*allow_shared=True"):
        swap(model, "office.serve", 1)
    assert means(swap(model, "office.serve", 1, allow_shared=True), 2)["stay"] > 0.6


@pytest.mark.parametrize(
    ("habit", "named"),
    [("bell", "triggers an event"), ("keeps", "still holds 'clerk'")],
)
def test_other_ties_to_the_rest_of_the_model_are_refused(habit, named):
    with pytest.raises(ValueError, match=named):
        swap(desim.wrap(office, habit=habit), "office.serve", 1)


def test_a_parameter_that_never_varied_warns_only_if_the_part_uses_it(clinic):
    fast = desim.substitute(Clinic(), Clinic.treat, clinic[0])
    fast.replace(clerks=3, gap=1.2)
    with pytest.warns(surrogate.ExtrapolationWarning, match="never varied"):
        fast.replace(consult=1.21)
    with (
        pytest.warns(surrogate.ExtrapolationWarning, match="never varied"),
        pytest.raises(ValueError, match="'stay' is"),
    ):
        fast.replace(consult=0.6)


def sorting(scrap=0.1, gap=0.5, seed=0):
    env, rng = simpy.Environment(), np.random.default_rng(seed)

    def inspect():
        yield env.timeout(1)
        return bool(rng.random() < scrap)

    env.process(source(env, rng, gap, inspect))
    env.run(until=50)


def test_a_chance_that_never_varied_warns_and_an_arrival_rate_does_not():
    fast = swap(desim.wrap(sorting), "sorting.inspect", 1)
    fast.replace(gap=0.6)
    with pytest.warns(surrogate.ExtrapolationWarning, match="scrap"):
        fast.replace(gap=0.6, scrap=0.11)


def tills(kind=simpy.Resource, seed=0):
    env, rng = simpy.Environment(), np.random.default_rng(seed)
    lanes = [kind(env) for _ in range(13)]

    def pay():
        lane = min(lanes, key=lambda lane: lane.count + len(lane.queue))
        urgency = {} if kind is simpy.Resource else {"priority": rng.random()}
        with lane.request(**urgency) as turn, contextlib.suppress(simpy.Interrupt):
            yield turn
            yield env.timeout(rng.exponential(10))

    env.process(source(env, rng, 1.0, pay))
    env.run(until=300)


def test_a_part_that_the_queues_cannot_follow_warns_at_the_fit():
    passages = desim.record(desim.wrap(tills), "tills.pay", n=8, seed=1)
    with pytest.warns(surrogate.FidelityWarning, match="may do what its queues cannot"):
        surrogate.StandIn.fit(passages, method="replay", seed=0, epochs=1)


def test_preemption_is_refused():
    model = desim.wrap(tills, kind=simpy.PreemptiveResource)
    with pytest.raises(ValueError, match=r"pre-empts the users of 'lanes\[0\]'"):
        swap(model, "tills.pay", 1)


def forked(either=False):
    env = simpy.Environment()
    labs = [simpy.Resource(env) for _ in range(2)]

    def test(lab):
        with lab.request() as turn:
            yield turn
            yield env.timeout(0.5)

    def tests():
        if either:
            with labs[0].request() as one, labs[1].request() as other:
                yield one | other
        else:
            yield env.all_of([env.process(test(lab)) for lab in labs])

    env.process(source(env, np.random, 1.0, tests))
    env.run(until=60)


@pytest.mark.parametrize(("either", "named"), [(False, "parallel"), (True, "at once")])
def test_forks_and_races_between_queues_are_refused(either, named):
    with pytest.raises(ValueError, match=named):
        swap(desim.wrap(forked, either=either), "forked.tests", 1)


def unused(env):
    yield env.timeout(1)


@pytest.mark.parametrize(
    ("target", "error", "message"),
    [
        (Clinic.run, TypeError, "not a generator function"),
        ("Clinic.run", TypeError, "not a generator function"),
        (3, TypeError, "not a generator function"),
        (None, TypeError, "say which part"),
        (unused, ValueError, "unused was never called"),
        ("Clinic.run.patinet", ValueError, "patinet was never called"),
        (desim.Part(Clinic.treat, after="nurze"), ValueError, "did you mean 'nurse'"),
        (desim.Part(Clinic.treat, after="desk"), ValueError, "never released 'desk'"),
    ],
)
def test_a_bad_target(target, error, message):
    with pytest.raises(error, match=message):
        desim.record(Clinic(hours=20), target, n=1)


def test_a_part_that_is_left_too_rarely():
    passages = desim.record(Clinic(hours=100, consult=25), Clinic.treat, n=2, seed=1)
    assert passages.censored > 150
    with pytest.raises(ValueError, match=r"left only \d+ times"):
        surrogate.StandIn.fit(passages)


def test_bad_arguments(clinic):
    stand_in, passages = clinic
    with pytest.raises(TypeError, match=r"expected a surrogate\.StandIn"):
        desim.substitute(Clinic(), Clinic.treat, passages)
    with pytest.raises(ValueError, match="never called"):
        desim.substitute(Clinic(hours=20), unused, stand_in)
    with pytest.raises(ValueError, match="was fitted to"):
        desim.substitute(Clinic(), desim.Part(Clinic.treat, after="doctors"), stand_in)
    with pytest.raises(ValueError, match="did you mean 'stay'"):
        desim.substitute(Clinic(), Clinic.treat, stand_in, outputs=["stya"])
    with pytest.raises(ValueError, match="positive factors"):
        desim.record(Clinic(), Clinic.treat, loads=[0])
    with pytest.raises(TypeError, match="between two stores"):
        desim.Part(enter="inbox")
