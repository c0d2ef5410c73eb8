"""A replay makes real puts and gets at the stores and containers that it shares."""

import types

import numpy as np
import pytest
import simpy

import desim
import surrogate
from tests.standin.models import assert_same_runs, means, source, swap


def filling_station(refill=9.0, patient=True, seed=0):
    env, rng = simpy.Environment(), np.random.default_rng(seed)
    pumps, tank = simpy.Resource(env, 2), simpy.Container(env, 30, init=5)
    dry, stays, levels = [], [], []

    def fill(litres):
        with pumps.request() as turn:
            yield turn
            asked, fuel = env.now, tank.get(litres)
            yield fuel if patient else fuel | env.timeout(2)
            dry.append(env.now - asked)
            yield env.timeout(1.1)

    def car():
        came = env.now
        yield from fill(rng.uniform(1, 3))
        stays.append(env.now - came)

    def tanker():
        while True:
            yield env.timeout(4)
            levels.append(tank.level)
            yield tank.put(refill)

    env.process(source(env, rng, 1.0, car))
    env.process(tanker())
    env.run(until=100)
    return {"dry": dry, "mean_dry": np.mean(dry), "stays": stays, "levels": levels}


def test_an_entity_holds_its_server_while_it_waits_for_a_container():
    model = desim.wrap(filling_station)
    fast = swap(model, "filling_station.fill", 2)
    assert means(model, 3)["mean_dry"] > 0.1
    assert_same_runs(model, fast)
    assert_same_runs(model.replace(refill=8.5), fast.replace(refill=8.5))


def test_a_race_between_a_get_and_a_timeout_is_refused():
    with pytest.raises(ValueError, match="shares 'tank'"):
        swap(desim.wrap(filling_station, patient=False), "filling_station.fill", 1)


def test_by_hand_there_is_nothing_to_take_from():
    passages = desim.record(
        desim.wrap(filling_station), "filling_station.fill", 1, seed=1
    )
    with pytest.raises(ValueError, match="takes from or adds to 'tank'"):
        surrogate.StandIn.fit(passages).attach(simpy.Environment(), desim.Streams(1))


def line(seed=0):
    env, rng, done = simpy.Environment(), np.random.default_rng(seed), []
    inbox, outbox = simpy.Store(env), simpy.Store(env, 1)

    def press():
        while True:
            job = yield inbox.get()
            job.wait = env.now - job.born
            yield env.timeout(0.6)
            yield outbox.put(job)

    def order():
        yield inbox.put(types.SimpleNamespace(born=env.now))

    def pack():
        while True:
            job = yield outbox.get()
            yield env.timeout(rng.exponential(0.8))
            done.append((job.born, job.wait, env.now))

    for process in (source(env, rng, 1.0, order), press(), pack()):
        env.process(process)
    env.run(until=100)
    return dict(zip(["born", "wait", "packed"], np.array(done).T, strict=True))


def test_a_worker_passes_on_the_item_that_it_took_and_is_blocked(tmp_path):
    model = desim.wrap(line)
    stand_in = surrogate.StandIn.fit(desim.record(model, "line.press", 2, seed=1))
    stand_in._recording = None  # so that saving runs no report
    stand_in.save(tmp_path / "press.desim")
    loaded = surrogate.load(tmp_path / "press.desim")
    assert_same_runs(model, desim.substitute(model, "line.press", loaded))


def recalled(seed=0):
    env, rng, left = simpy.Environment(), np.random.default_rng(seed), []
    kits = simpy.Container(env)

    def build():
        with kits.get(1) as kit:
            yield kit
        yield env.timeout(0.3)

    def job():
        try:
            yield from build()
            left.append(env.now)
        except simpy.Interrupt:
            left.append(-env.now)

    def order():
        yield (process := env.process(job())) | env.timeout(2)
        if process.is_alive:
            process.interrupt()

    def supply():
        yield kits.put(1)

    env.process(source(env, rng, 1.0, order))
    env.process(source(env, rng, 1.0, supply))
    env.run(until=100)
    return {"left": np.abs(left), "recalled": np.mean(np.array(left) < 0)}


def test_an_entity_that_is_interrupted_stops_waiting():
    model = desim.wrap(recalled)
    assert means(model, 3)["recalled"] > 0.05
    assert_same_runs(model, swap(model, "recalled.build", 3))


def pull(seed=0):
    """Each job has a helper start the next, so that three are always inside."""
    env, rng, done = simpy.Environment(), np.random.default_rng(seed), []
    machine = simpy.Resource(env, 2)

    def release():
        yield env.timeout(0)
        env.process(job())

    def job():
        with machine.request() as turn:
            yield turn
            yield env.timeout(rng.exponential(1))
            yield env.process(release())
        done.append(env.now)

    for _ in range(3):
        env.process(job())
    env.run(until=100)
    return {"done": len(done)}


def test_a_successor_that_a_helper_starts():
    fast = swap(desim.wrap(pull), "pull.job", 6)
    assert means(fast, 20)["done"] == pytest.approx(200, rel=0.1)
