"""Thresholds, due dates and deadlines are reproduced; what is not gives a warning."""

import re
import types

import numpy as np
import pytest
import simpy

import desim
import surrogate
from tests.standin.models import means, source, swap


def freight(limit=2.0, seed=0):
    env, rng = simpy.Environment(), np.random.default_rng(seed)
    crane, wrong = simpy.Resource(env, 50), []

    def load(box):
        box.heavy = box.weight > limit
        yield env.timeout(3 if box.width >= 0.7 else 1)
        if box.weight < 0.5:
            return "by hand"
        with crane.request() as turn:
            yield turn
            yield env.timeout(1)
        return "by crane"

    def box():
        own = types.SimpleNamespace(weight=rng.exponential(1), width=rng.random())
        came, by_crane = env.now, own.weight >= 0.5
        how = yield from load(own)
        stay = (3 if own.width >= 0.7 else 1) + by_crane
        flag, route = own.heavy != (own.weight > limit), (how == "by crane") != by_crane
        wrong.append((flag, route, abs(env.now - came - stay) > 1e-6))

    env.process(source(env, rng, 1.0, box))
    env.run(until=500)
    return dict(zip(["flag", "route", "delay"], np.mean(wrong, axis=0), strict=True))


def test_a_threshold_of_an_attribute_is_sharp(tmp_path):
    model = desim.wrap(freight)
    passages = desim.record(model, "freight.load", n=4, seed=1)
    stand_in = surrogate.StandIn.fit(passages, seed=0)
    stand_in._recording = None  # so that saving runs no report
    stand_in.save(tmp_path / "load.desim")
    loaded = surrogate.load(tmp_path / "load.desim")
    fast = desim.substitute(model, "freight.load", loaded)
    # Only the gap between two of 2,000 recorded values is in doubt at each threshold.
    assert max(means(fast, 4).values()) < 6 / 2000
    with (
        pytest.warns(surrogate.ExtrapolationWarning, match="limit never varied"),
        pytest.raises(ValueError, match=r"'flag' is 0\.0"),
    ):
        fast.replace(limit=2.5)


ORDERS = {
    "due date": lambda job, came, now: job.due,
    "since entry": lambda job, came, now: came + 10 * job.kind,
    "last first": lambda job, came, now: -now,
    "in hours": lambda job, came, now: job.due / 60,
    "tuple": lambda job, came, now: (0, job.due),
    "mixed": lambda job, came, now: came if job.kind else -came,
}


def workshop(order="due date", seed=0):
    env, rng = simpy.Environment(), np.random.default_rng(seed)
    benches, jobs = [simpy.PriorityResource(env) for _ in range(2)], []

    def make(job):
        came = env.now
        for bench, minutes in zip(benches, (0.71, 0.83), strict=True):
            with bench.request(ORDERS[order](job, came, env.now)) as turn:
                yield turn
                yield env.timeout(minutes)
        job.late, job.overdue = env.now > job.due, max(env.now - job.due, 0.0)

    def job():
        due, kind = env.now + rng.uniform(2, 12), int(rng.random() < 0.5)
        jobs.append(types.SimpleNamespace(due=due, kind=kind, came=env.now))
        own = jobs[-1]
        yield from make(own)
        own.stay = env.now - own.came

    env.process(source(env, rng, 1.0, job))
    env.run(until=300)
    return {
        name: np.array([float(getattr(job, name, np.nan)) for job in jobs])
        for name in ("stay", "late", "overdue")
    }


@pytest.mark.parametrize("order", ["due date", "since entry", "last first", "in hours"])
def test_priorities_that_move_with_the_clock_give_the_same_stays(order):
    model = desim.wrap(workshop, order=order)
    fast = swap(model, "workshop.make", 4)
    real, made = (
        each.run(simpy.Environment(), desim.Streams(7)) for each in (model, fast)
    )
    np.testing.assert_allclose(made["stay"], real["stay"], atol=1e-6)
    done = np.isfinite(real["stay"])
    assert np.mean(made["late"][done] != real["late"][done]) < 0.01
    assert np.nanmean(real["late"]) > 0.05
    assert np.nanmean(made["overdue"]) == pytest.approx(
        np.nanmean(real["overdue"]), 0.01
    )


def counter(habit="", limit=1.0, seed=0):
    env, rng = simpy.Environment(), np.random.default_rng(seed)
    tills = [simpy.Resource(env) for _ in range(2)]
    bags = simpy.Container(env, init=1)

    def pay():
        came, deadline = env.now, env.timeout(3)
        for till in tills:
            with till.request() as turn:
                yield turn | deadline if habit == "deadline" else turn
                if not turn.triggered:
                    return
                wait = env.now - came
                yield env.timeout(rng.exponential(0.7))
        if habit == "apology" and wait > 3:
            yield env.timeout(0.01)
        if habit == "bags":
            yield bags.get(1) | env.timeout(9)
            yield env.timeout(0.5)
            bags.put(1)
        if habit == "rest":
            yield env.timeout(0.01 * wait)
        if habit == "sample" and rng.normal() > limit:
            return "checked"

    env.process(source(env, np.random.default_rng(seed + 1), 1.0, pay))
    env.run(until=300)


@pytest.mark.parametrize(
    ("model", "target", "message"),
    [
        (desim.wrap(workshop, order="tuple"), "make", r"'benches\[0\]' out of turn"),
        (desim.wrap(workshop, order="mixed"), "make", "change with the time"),
        (desim.wrap(counter, habit="deadline"), "pay", "a patience that depends"),
        (desim.wrap(counter, habit="bags"), "pay", "waits for a Container"),
        (desim.wrap(counter, habit="rest"), "pay", "a delay that depends"),
        (desim.wrap(counter, habit="apology"), "pay", "chooses what to do by how long"),
    ],
)
def test_what_is_only_approximated_is_named_also_from_a_file(
    model, target, message, tmp_path
):
    passages = desim.record(model, target, n=3, seed=1)
    with pytest.warns(surrogate.FidelityWarning) as caught:
        stand_in = surrogate.StandIn.fit(passages, seed=0, epochs=1)
    stand_in._recording = None  # so that saving runs no report
    stand_in.save(tmp_path / "part.desim")
    loaded = surrogate.load(tmp_path / "part.desim")
    with pytest.raises(ValueError, match="cannot be trusted here"):
        loaded.attach(simpy.Environment(), desim.Streams(1))
    with pytest.warns(surrogate.FidelityWarning) as again:
        loaded.attach(simpy.Environment(), desim.Streams(1), strict=False)
    for each in (caught, again):
        assert any(re.search(message, str(warning.message)) for warning in each)


def test_a_parameter_that_moves_a_random_choice_warns():
    fast = swap(desim.wrap(counter, habit="sample"), "counter.pay", 1)
    with pytest.warns(surrogate.ExtrapolationWarning, match="limit never varied"):
        fast.replace(limit=1.3)


def listed(seed=0):
    env, rng, seen = simpy.Environment(), np.random.default_rng(seed), []

    def work(times):
        for time in times:
            yield env.timeout(time)

    def job():
        times, came = rng.lognormal(size=2).tolist(), env.now
        yield from work(times)
        seen.append((sum(times), env.now - came))

    env.process(source(env, rng, 1.0, job))
    env.run(until=400)
    given, taken = np.array(seen).T
    return {
        "slope": np.polyfit(given, taken, 1)[0],
        "unexplained": max(np.median(abs(taken / given - 1)), 1e-3),
    }


def test_times_that_come_in_a_list_are_followed():
    found = means(swap(desim.wrap(listed), "listed.work", 4), 2)
    assert found["slope"] == pytest.approx(1, abs=0.02)
    assert found["unexplained"] < 0.01
