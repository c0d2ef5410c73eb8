"""A stand-in keeps the results that the part kept, and answers those who look at it."""

import functools
import types

import numpy as np
import pandas as pd
import pytest
import simpy

import desim
import surrogate
from tests.standin.models import assert_same_runs, swap
from tests.standin.office import Office

SIMULATOR = desim.Simulator(workers=1)


@pytest.mark.parametrize(
    ("habit", "count"), [("lists", 60), ("counts", 60), ("frames", 20)]
)
def test_a_replay_keeps_results_as_the_part_does(habit, count):
    model = Office(habit=habit, count=count)
    assert_same_runs(model, swap(model, Office.serve, 3))


@pytest.mark.filterwarnings("ignore:.*past the end of its records")
def test_they_are_as_right_at_a_load_that_was_not_recorded():
    fast = swap(Office(habit="counts"), Office.serve, 3).replace(gap=0.9, count=150)
    assert_same_runs(Office(habit="counts", gap=0.9, count=150), fast, n=1)


def test_what_cannot_be_kept_is_named_and_the_advice_works():
    model = Office(habit="set")
    stand_in = surrogate.StandIn.fit(
        desim.record(model, Office.serve, n=2, seed=1), seed=0
    )
    with pytest.raises(
        ValueError, match=r"adds to 'books.seen'.*'distinct' would"
    ) as error:
        desim.substitute(model, Office.serve, stand_in)
    advice = eval(str(error.value).partition("outputs=")[2])
    fast = desim.substitute(model, Office.serve, stand_in, outputs=advice)
    assert set(SIMULATOR.sample(fast, 1, seed=0).outputs) == set(advice) >= {"stays"}


def test_station_statistics_are_those_of_a_trace_of_the_original():
    model = desim.observe(Office(), warm_up=5)
    stand_in = surrogate.StandIn.fit(
        desim.record(model, Office.serve, n=2, seed=1), seed=0
    )
    assert_same_runs(model, desim.substitute(model, Office.serve, stand_in))
    fast = desim.substitute(Office(), Office.serve, stand_in)
    assert_same_runs(model, desim.observe(fast, warm_up=5))


def test_a_saved_stand_in_keeps_them_too(tmp_path):
    stand_in = surrogate.StandIn.fit(
        desim.record(Office(), Office.serve, n=3, seed=1), seed=0
    )
    stand_in._report = stand_in.compare(loads=[1], n=2, seed=0)
    assert "output stays" in stand_in.report["measure"]
    assert "mean stay" in repr(stand_in.report)
    assert "output stays" not in repr(stand_in.report)  # one of many, and not off
    stand_in.save(tmp_path / "office.desim")
    loaded = surrogate.load(tmp_path / "office.desim")
    assert_same_runs(Office(), desim.substitute(Office(), Office.serve, loaded))


def test_a_dggmm_keeps_results_that_agree_with_its_own_stays():
    model = desim.observe(Office(habit="waits", count=300))
    passages = desim.record(model, Office.serve, n=5, seed=1)
    process = surrogate.StandIn.fit(passages, method="dggmm", seed=0, epochs=30)
    runs = SIMULATOR.sample(
        desim.substitute(model, Office.serve, process, tolerance=1), 1, seed=0
    )
    out = {name: runs[name][0] for name in runs.outputs}
    finished, waits, stays = out["finished"], out["waits"], out["stays"]
    assert len(set(finished)) == len(stays) <= len(waits) == len(out["receipts"]) <= 300
    # Each stay is a wait and 1.05 of service.
    assert waits.mean() == pytest.approx(stays.mean() - 1.05, rel=0.1)
    assert out["clerk.wait"] == pytest.approx(waits.mean(), rel=0.15)
    assert out["clerk.utilization"] == pytest.approx(0.8 * len(stays) / 300, rel=0.1)
    queue, busy, inside = out["polls"].reshape(-1, 3).T
    assert (queue + busy <= inside).all()
    assert queue.mean() == pytest.approx(waits.sum() / 300, rel=0.15)  # Little's law


def shop(how="interrupt", seed=0):
    env, rng, stamps = simpy.Environment(), np.random.default_rng(seed), []
    road, shelf, tank = simpy.Resource(env), simpy.Store(env), simpy.Container(env)
    bell = {"event": env.event()}

    def van(keeper, amount):
        with road.request() as turn:
            yield turn
            yield env.timeout(0.7)
        if how == "interrupt":
            keeper.interrupt(amount)
        elif how == "event":
            bell["event"].succeed(amount)
            bell["event"] = env.event()
        else:
            yield shelf.put(amount) if how == "store" else tank.put(amount)

    def keeper():
        while True:
            try:
                waits = {"store": shelf.get, "container": lambda: tank.get(2)}
                got = yield waits.get(how, lambda: bell["event"])()
            except simpy.Interrupt as interrupt:
                got = interrupt.cause
            stamps.append(env.now + (got or 0))

    def orders(keeper):
        while True:
            yield env.timeout(rng.exponential(1))
            env.process(van(keeper, rng.uniform(1, 2)))

    env.process(orders(env.process(keeper())))
    env.run(until=50)
    return {"stamps": stamps}


@pytest.mark.parametrize("how", ["interrupt", "event", "store", "container"])
def test_a_signal_that_is_the_last_act_is_sent(how):
    model = desim.wrap(shop, how=how)
    assert_same_runs(model, swap(model, "shop.van", 1))


def donors(missing=None, seed=0):
    """A row of times at the end, with a gap for the step that some leave out."""
    env, rng, rows = simpy.Environment(), np.random.default_rng(seed), []
    desk, booker, nurse = (simpy.Resource(env) for _ in range(3))

    def visit(station, time):
        with station.request() as turn:
            yield turn
            began = env.now
            yield env.timeout(time)
        return began

    def give(books):
        came = env.now
        seen = yield from visit(desk, 0.7)
        booked = (yield from visit(booker, 1.3)) if books else missing
        yield from visit(nurse, 0.8)
        rows.append({"wait": seen - came, "seen": seen, "booked": booked})

    def arrive():
        while True:
            yield env.timeout(rng.exponential(1))
            env.process(give(bool(rng.random() < 0.5)))

    env.process(arrive())
    env.run(until=100)
    return {
        name: [row[name] for row in rows if pd.notna(row[name])] for name in rows[0]
    }


@pytest.mark.parametrize("missing", [None, np.nan, pd.NA], ids=repr)
def test_a_row_of_times_is_kept_whichever_steps_were_left_out(missing):
    model = desim.wrap(functools.partial(donors, missing))
    assert_same_runs(model, swap(model, "donors.give", 3))


def port(seed=0):
    """Each stage starts the next. They share the tug, a register and a list of waits."""
    env, rng = simpy.Environment(), np.random.default_rng(seed)
    tug, at_sea, names = simpy.Resource(env), [], {}
    waits, departures, seen = [], [], []

    def bring_in(ship, number):
        came = env.now
        with tug.request() as turn:
            yield turn
            waits.append(env.now - came)
            at_sea.remove(ship)
            yield env.timeout(0.45)
        del names[number]
        env.process(take_out(ship, since=came))

    def take_out(ship, *, since):
        yield env.timeout(ship.hours)
        with tug.request() as turn:
            yield turn
            waits.append(env.now - since)
            yield env.timeout(0.3)
        departures.append(env.now)

    def arrive():
        for number in range(1000):
            yield env.timeout(rng.exponential(1))
            seen.append(len(at_sea) + 100 * len(names))
            at_sea.append(ship := types.SimpleNamespace(hours=rng.uniform(1, 3)))
            names[number] = ship
            env.process(bring_in(ship, number))

    env.process(arrive())
    env.run(until=80)
    return {"waits": waits, "departures": departures, "seen": seen}


def test_an_entity_is_handed_to_the_next_stage_and_struck_off_its_lists():
    model = desim.wrap(port)
    assert_same_runs(model, swap(model, "port.bring_in", 1))


def counter(priority=False, seed=0):
    env, rng = simpy.Environment(), np.random.default_rng(seed)
    desk = (simpy.PriorityResource if priority else simpy.Resource)(env)
    stays, breaks, first = [], [], {"priority": -1} if priority else {}

    def use():
        came = env.now
        with desk.request() as turn:
            yield turn
            yield env.timeout(0.6)
        stays.append(env.now - came)

    def tea():
        while True:
            yield env.timeout(6.1)
            with desk.request(**first) as turn:
                if turn in (yield turn | env.timeout(1.3)):
                    breaks.append(env.now)
                    yield env.timeout(2)

    def door():
        while True:
            yield env.timeout(rng.exponential(1))
            env.process(use())

    env.process(door())
    env.process(tea())
    env.run(until=100)
    return {"stays": stays, "breaks": breaks}


@pytest.mark.parametrize("priority", [False, True])
def test_a_break_goes_on_competing_for_the_server(priority):
    model = desim.wrap(counter, priority=priority)
    assert_same_runs(model, swap(model, "counter.use", 1))


def tills(seed=0):
    """The area under the queue's length grows only while somebody waits."""
    env, rng = simpy.Environment(), np.random.default_rng(seed)
    lines, sums = [simpy.Resource(env) for _ in range(3)], {"area": 0.0, "last": 0.0}

    def note():
        sums["area"] += sum(len(each.queue) for each in lines) * (
            env.now - sums["last"]
        )
        sums["last"] = env.now

    def pay():
        note()
        with lines[rng.integers(3)].request() as turn:
            yield turn
            yield env.timeout(rng.exponential(1.5))
            note()

    def arrive():
        while True:
            yield env.timeout(rng.exponential(1))
            env.process(pay())

    env.process(arrive())
    env.run(until=200)
    return {"queue": sums["area"] / 200}


def test_a_sum_whose_terms_are_often_zero_is_not_scaled_by_the_crowd():
    model = desim.wrap(tills)
    stand_in = surrogate.StandIn.fit(
        desim.record(model, "tills.pay", 4, seed=1), seed=0
    )
    assert "crowd" not in repr(stand_in)
    fast = desim.substitute(model, "tills.pay", stand_in, tolerance=1)
    real, made = (SIMULATOR.sample(m, 30, seed=2)["queue"] for m in (model, fast))
    assert real.mean() / 2 < made.mean() < made.max() < 2 * real.max()
