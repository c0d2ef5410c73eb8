import functools
import math
import pickle
import random

import pytest
import simpy

import desim
from tests.tracing.shops import every, single_server, use
from tests.wrapping.folders import once


def line():
    """Five parts, 4 apart, take 1 + 2 at the saw and 2 at the lathe, with a walk of 1."""
    env = simpy.Environment()
    saw, lathe = simpy.Resource(env, 1), simpy.Resource(env, 1)

    def cut():
        yield env.timeout(2)

    def part():
        with saw.request() as turn:
            yield turn
            yield env.timeout(1)
            yield env.process(cut())
        yield env.timeout(1)
        yield from use(env, lathe, 2)

    every(env, 4, 5, part)
    env.run()
    return {"end": env.now, "saws": saw.capacity}


LINE = desim.observe(desim.wrap(line))


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, (26, 0, 3, 2)),
        ({"saw.time_factor": 2}, (37, 4, 6, 2)),
        ({"saw.time_factor": 2, "saw.capacity": 2}, (29, 0, 6, 2)),
        ({"lathe.time_factor": 0.5}, (25, 0, 3, 1)),
        ({"arrival_factor": 2}, (20, 2, 3, 2)),
    ],
)
def test_a_capacity_and_factors_on_times_and_arrivals(changes, expected):
    model = pickle.loads(pickle.dumps(desim.wrap(line, changes) if changes else LINE))
    found = once(model)
    assert (
        tuple(found[n] for n in ("end", "saw.wait", "saw.hold", "lathe.hold"))
        == expected
    )
    assert found["saws"] == changes.get("saw.capacity", 1)
    assert model.params == changes and (model == LINE) == (not changes)
    assert model.as_graph().nodes["saw"]["service"] == expected[2]


def test_the_arrival_factor_leaves_breaks_and_monitors_alone():
    def shop():
        env, ticks = simpy.Environment(), []
        desk = simpy.Resource(env)

        def tea():
            while True:
                yield from use(env, desk, 2, at=8)

        def monitor():
            while True:
                ticks.append((yield env.timeout(5)))

        env.process(tea()), env.process(monitor())
        for at in (2, 4, 6):
            env.process(use(env, desk, 0.25, at=at))
        env.run(30)
        return {"ticks": len(ticks)}

    model = desim.wrap(shop, {"arrival_factor": 8, "desk.time_factor": 2})
    found = once(model)
    assert found["desk.waits"] == [0, 0.25, 0.5]
    assert (found["ticks"], found["desk.downtime"]) == (5, 0.2)


def test_a_container_that_starts_full_stays_full_and_a_store_takes_its_limit():
    def shop():
        env = simpy.Environment()
        memory, shelf = simpy.Container(env, 8, 8), simpy.Store(env)
        env.run(1)
        return {"memory": memory.level, "shelf": shelf.capacity}

    found = once(desim.wrap(shop, {"memory.capacity": 20, "shelf.capacity": 3}))
    assert (found["memory"], found["shelf"]) == (20, 3)


def staffed():
    env = simpy.Environment()
    desk, nurses = simpy.Resource(env), simpy.Store(env)
    nurses.put("one")

    def day():
        yield env.timeout(1)
        desk._capacity = 3
        nurse = yield nurses.get()
        yield env.timeout(1)
        nurses.put(nurse)

    env.process(day())
    env.run()


def timed(style):
    env = simpy.Environment()
    desk = simpy.Resource(env)

    def arrivals():
        for number in range(300):
            if style == "timetable":
                yield env.timeout(number - env.now)
                env.process(use(env, desk, 0.1))
                continue
            if env.now % 24 > 16:
                yield env.timeout(24 - env.now % 24)
            yield env.timeout(random.random())
            env.process(use(env, desk, 0.1))

    env.process(arrivals())
    env.run()


@pytest.mark.parametrize(
    ("function", "changes", "message"),
    [
        (line, {"sew.capacity": 2}, "did you mean 'saw.capacity'"),
        (line, {"saw.capacity": 1.5}, "whole number"),
        (line, {"saw.time_factor": -1}, "saw.time_factor is -1"),
        (staffed, {"desk.capacity": 2}, "changes or computes"),
        (staffed, {"nurses.capacity": 2}, "the items"),
        (lambda: single_server(0.001), {"arrival_factor": 2}, "no effect"),
        (timed, {"style": "timetable", "arrival_factor": 2}, "to a timetable"),
        (timed, {"style": "nights", "arrival_factor": 2}, "may be a pause"),
    ],
)
def test_an_adjustment_that_cannot_work_is_refused(function, changes, message):
    with pytest.raises((ValueError, desim.SimulationError), match=message):
        once(desim.wrap(function, changes))


TILLS = 2


class Rota:
    nurses = 3


def costed(doctors=2):
    env = simpy.Environment()
    till, doctor = simpy.Resource(env, TILLS), simpy.Resource(env, doctors)
    nurse = simpy.Store(env)
    for number in range(Rota.nurses):
        nurse.put(f"nurse {number}")

    def patient():
        yield from use(env, till, 1)
        yield from use(env, doctor, 1)
        nurse.put((yield nurse.get()))

    env.process(patient())
    env.run()
    return 100 * TILLS + 10 * doctors + Rota.nurses


@pytest.mark.parametrize(
    ("station", "cost"), [("till", 523), ("doctor", 253), ("nurse", 225)]
)
def test_the_model_computes_with_the_capacity_that_is_set(station, cost):
    assert once(desim.wrap(costed, {f"{station}.capacity": 5}))["value"] == cost
    assert costed() == 223


def test_a_capacity_and_the_argument_that_gives_it_cannot_disagree():
    with pytest.raises(ValueError, match="'doctors' has no effect"):
        desim.wrap(costed, {"doctor.capacity": 5}).replace(doctors=3)


def staffed_inside():
    def ward(beds):
        return simpy.Resource(env, beds)

    env, doctors, nurses, plan = simpy.Environment(), 2, 2, {"beds": 2}
    doctor, nurse = simpy.Resource(env, doctors), simpy.Resource(env, nurses)
    bed = ward(plan["beds"])
    for station in (doctor, nurse, bed):
        station.request()
    env.run(until=1)
    return 100 * doctors + plan["beds"]


@pytest.mark.parametrize(("station", "name"), [("doctor", "doctors"), ("bed", "beds")])
def test_a_result_of_a_capacity_that_is_out_of_reach_is_unknown(station, name):
    with pytest.warns(desim.tracing.UnadjustedWarning, match=name):
        found = once(desim.wrap(staffed_inside, {f"{station}.capacity": 4}))
    assert math.isnan(found["value"]) and found[f"{station}.utilization"] == 0.25
    assert staffed_inside() == 202


def test_a_capacity_that_the_simulation_also_goes_by_is_refused():
    def shop():
        env, desks = simpy.Environment(), 2
        desk = simpy.Resource(env, desks)

        def customer():
            if len(desk.queue) + len(desk.users) < desks + 1:
                yield from use(env, desk, 5)

        every(env, 1, 9, customer)
        env.run()

    with pytest.raises(ValueError, match="also goes by that number"):
        desim.wrap(shop, {"desk.capacity": 4})


@functools.cache
def minutes():
    return 2


def test_trials_leave_no_false_number_in_a_cache_or_a_file(tmp_path):
    def shop():
        env = simpy.Environment()
        env.process(use(env, simpy.Resource(env), minutes()))
        desk = simpy.Resource(env)
        env.process(use(env, desk, minutes()))
        env.run()
        (tmp_path / f"{minutes()}.txt").write_text("done")
        return {"end": env.now, "planned": minutes()}

    with pytest.warns(desim.tracing.UnadjustedWarning, match="planned"):
        assert once(desim.wrap(shop, {"desk.time_factor": 3}))["end"] == 6
    assert minutes() == 2 and [p.name for p in tmp_path.iterdir()] == ["2.txt"]


@pytest.mark.filterwarnings("ignore::desim.DesimWarning")
def test_designs_among_those_that_were_tried_need_no_trial():
    ends = []

    def ward(rate=0.5):
        env = simpy.Environment()
        beds = simpy.Resource(env, *(4,))

        def stay():
            with beds.request() as turn:
                yield turn
                yield env.timeout(rate)

        for _ in range(300):
            env.process(stay())
        env.run()
        ends.append(env.now)
        return {"each": env.now / 4 if rate > 0.9 else env.now}

    def design(rate):
        return model.replace({"beds.capacity": 6, "rate": rate})

    model, sim = desim.observe(desim.wrap(ward)), desim.Simulator(workers=1)
    design(0.2), design(0.8)
    ends.clear()
    between = design(0.5)
    assert not ends
    assert sim.sample(between, 1)["each"] == pytest.approx(300 / 6 * 0.5)
    assert math.isnan(sim.sample(design(1.0), 1)["each"][0])
