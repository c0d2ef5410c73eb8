"""Entities and material through pull systems, assembly and containers; workers' time."""

import math

import pytest
import simpy

import desim
from tests.tracing.shops import every, feed, flows, row, serve, use
from tests.wrapping.folders import once


@pytest.mark.parametrize("nested", [False, True])
def test_an_entity_that_starts_its_successor_is_not_its_successor(nested):
    def card():
        for machine in (press, oven):
            step = use(env, machine, 1)
            yield from [env.process(step)] if nested else step
        env.process(card())

    with desim.trace() as t:
        env = simpy.Environment()
        press, oven = simpy.Resource(env), simpy.Resource(env)
        env.process(card())
        env.run(until=9.5)
    assert flows(t) == {"source>press": 5, "press>oven": 5, "oven>sink": 4}
    assert row(t, "press", "mean_wait") == [0]


@pytest.mark.parametrize("apart", [False, True])
@pytest.mark.parametrize("order", [1, -1])
def test_parts_that_are_put_on_one_by_one_keep_their_own_routes(apart, order):
    def packer():
        while True:
            lid, jar = (yield lids.get()), (yield jars.get())
            yield env.timeout(0.5)
            for store, item in [(boxed if apart else packed, lid), (packed, jar)][
                ::order
            ]:
                yield store.put(item)

    with desim.trace() as t:
        env = simpy.Environment()
        lids, jars, packed, boxed = (simpy.Store(env) for _ in range(4))
        feed(env, lids, 5), feed(env, jars, 5)
        env.process(packer())
        env.run()
    edges = ["source>lids", "source>jars", "jars>packed"]
    assert flows(t) == dict.fromkeys(
        [*edges, "lids>boxed" if apart else "lids>packed"], 5
    )


def test_a_batch_goes_through_item_by_item():
    def oven():
        while True:
            batch = [(yield raw.get()), (yield raw.get()), (yield raw.get())]
            yield env.timeout(1)
            for item in reversed(batch):
                yield baked.put(item)

    with desim.trace() as t:
        env = simpy.Environment()
        raw, baked = simpy.Store(env), simpy.Store(env)
        feed(env, raw, 9)
        env.process(oven())
        env.run()
    assert flows(t) == {"source>raw": 9, "raw>baked": 9}


def test_flows_through_containers_are_in_units():
    def kitter():
        while True:
            yield a.get(4)
            yield b.get(8)
            yield env.timeout(1)
            yield c.put(1)
            yield d.put(3)

    with desim.trace() as t:
        env = simpy.Environment()
        a, b, c, d = (simpy.Container(env, init=amount) for amount in (99, 99, 0, 0))
        env.process(kitter())
        env.run(until=10.5)
    taken = {"source>a": 99 - a.level, "source>b": 99 - b.level}
    assert flows(t) == taken | {"a>c": 10, "a>d": 30, "b>c": 20, "b>d": 60}


def tanks(has_clock, gain=1):
    """3 comes in at every odd time. A pump moves it all on at every fourth."""
    env = simpy.Environment()
    inlet, outlet = simpy.Container(env), simpy.Container(env)
    clock = simpy.Resource(env)

    def supply():
        while True:
            yield env.timeout(1)
            yield inlet.put(3)
            yield env.timeout(1)

    def ticks():
        while True:
            yield from use(env, clock, 4)

    def pump():
        while True:
            yield from use(env, clock, 0) if has_clock else [env.timeout(4)]
            amount = inlet.level
            yield outlet.put(gain * amount)
            yield inlet.get(amount)

    for process in [ticks] * has_clock + [supply, pump]:
        env.process(process())
    env.run(until=20.5)


@pytest.mark.filterwarnings("ignore::desim.tracing.DowntimeWarning")
@pytest.mark.parametrize("has_clock", [False, True])
@pytest.mark.parametrize("gain", [1, 0.5])
def test_an_amount_may_be_put_before_it_is_drawn(has_clock, gain):
    with desim.trace() as t:
        tanks(has_clock, gain)
    edges = {edge: flow for edge, flow in flows(t).items() if "let" in edge}
    assert edges == {"source>inlet": 30, "inlet>outlet": 30}
    found = once(desim.observe(desim.wrap(tanks, has_clock=has_clock)))
    assert math.isnan(found.get("arrivals", math.nan))


def test_no_entity_is_lost_at_time_zero():
    def job():
        yield memory.get(1)
        yield env.timeout(2)
        yield memory.put(1)

    with desim.trace() as t:
        env = simpy.Environment()
        memory, done = simpy.Container(env, 2, 2), simpy.Store(env)
        for _ in range(3):
            env.process(job())
        every(env, 1, 4, job)
        feed(env, done, 3)
        env.run()
    assert flows(t) == {"source>memory": 7, "memory>sink": 7, "source>done": 3}


def test_what_a_process_uses_up_at_once_has_left():
    def receiver():
        while True:
            yield cable.get()

    with desim.trace() as t:
        env = simpy.Environment()
        cable = simpy.Store(env)
        feed(env, cable, 5)
        env.process(receiver())
        env.run()
    assert flows(t) == {"source>cable": 5, "cable>sink": 5 - t.unfinished}
    assert t.unfinished <= 1


def test_workers_are_busy_starved_or_blocked():
    def plant():
        env = simpy.Environment()
        buffer = simpy.Store(env, 1)

        def maker():
            while True:
                yield env.timeout(1)
                yield buffer.put(object())

        env.process(maker())
        serve(env, buffer, 5)
        env.run(until=20.5)

    with desim.trace() as t:
        plant()
    # The maker works on [0, 3], and for 1 after each of the gets at 6, 11 and 16.
    shares = t.workers[["busy", "starved", "blocked"]] * 20.5
    assert shares.loc["maker"].tolist() == pytest.approx([6, 0, 14.5])
    assert shares.loc["server"].tolist() == pytest.approx([19.5, 1, 0])
    found = once(desim.observe(desim.wrap(plant), warm_up=10.5))
    assert (found["maker.blocked"], found["server.starved"]) == (0.8, 0)


def test_figures_are_split_by_arrival_stream():
    def clinic():
        env = simpy.Environment()
        doctor = simpy.Resource(env)

        def comings(first, duration):
            yield env.timeout(first)
            for _ in range(3):
                env.process(use(env, doctor, duration))
                yield env.timeout(10)

        env.process(comings(0, 4)), env.process(comings(1, 2))
        env.run()

    with desim.trace() as t:
        clinic()
    assert t.by_stream.loc["doctor"].T.to_dict("list") == {
        "comings #1": [3, 0, 4],
        "comings #2": [3, 3, 2],
    }
    found = once(desim.observe(desim.wrap(clinic)))
    assert (found["doctor.comings #2.wait"], found["comings #2.stay"]) == (3, 5)


def foundry(casts):
    """A lorry brings ore every 2. Ten times a smelter moves some on, or casts with it."""
    env = simpy.Environment()
    ore, metal, mould = simpy.Container(env), simpy.Container(env), simpy.Resource(env)

    def lorry():
        for _ in range(15):
            yield ore.put(5)
            yield env.timeout(2)

    def smelter():
        for _ in range(10):
            yield env.timeout(3)
            yield ore.get(2)
            if casts:
                env.process(use(env, mould, 1))
            else:
                yield metal.put(1)

    env.process(lorry()), env.process(smelter())
    env.run()


def test_material_in_containers_is_not_counted_among_the_entities():
    found = once(desim.observe(desim.wrap(foundry, casts=True)))
    assert (found["arrivals"], found["unfinished"]) == (10, 0)
    found = once(desim.observe(desim.wrap(foundry, casts=False)))
    assert found["ore.served"] == 10 and not {"arrivals", "stay"} & found.keys()


@pytest.mark.parametrize("starts", [0, 1.5])
def test_a_loop_that_only_draws_uses_material_up_whenever_it_starts(starts):
    def sheep():
        while True:
            yield env.timeout(1)
            yield grass.get(2)

    def rain():
        while True:
            yield grass.put(30)
            yield env.timeout(4)

    with desim.trace() as t:
        env = simpy.Environment()
        grass = simpy.Container(env)
        env.process(rain()), every(env, starts, 1, sheep)
        env.run(until=starts + 10.25)
    assert flows(t).keys() == {"source>grass", "grass>sink"}
    assert flows(t)["grass>sink"] == 18  # the tenth is still held
    assert (t.entities, t.unfinished) == (0, 0)


@pytest.mark.parametrize("one_way", [True, False])
def test_uneven_amounts_have_their_true_flow_or_none(one_way):
    def car(litres):
        yield tank.get(litres)
        yield from use(env, till if one_way or litres > 20 else machine, 1)

    with desim.trace() as t:
        env, amounts = simpy.Environment(), iter([10, 50, 10, 30])
        tank = simpy.Container(env, init=500)
        till, machine = simpy.Resource(env), simpy.Resource(env)
        every(env, 2, 4, lambda: car(next(amounts)))
        env.run()
    assert t.graph.edges["tank", "till"].get("flow") == (100 if one_way else None)
