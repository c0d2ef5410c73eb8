"""Processes that loop: customers made turn by turn, and trucks that return."""

import math

import pytest
import simpy

import desim
from tests.tracing.shops import every, feed, flows, use
from tests.wrapping.folders import once


class Customer:
    pass


def shop(style):
    """A customer comes 1 after the last has left, and takes 2 and then 3."""
    env = simpy.Environment()
    desk, till = simpy.Resource(env), simpy.Resource(env)

    def visit(_):
        yield from use(env, desk, 2)
        yield from use(env, till, 3)

    def made():
        while True:
            yield env.timeout(1)
            customer = Customer()
            yield env.process(visit(customer))

    def counted():
        number = 0
        while True:
            yield env.timeout(1)
            for station, duration in [(desk, 2), (till, 3)]:
                yield from use(env, station, duration)
            number += 1

    def listed():
        for number in range(5):
            yield env.timeout(1)
            yield from visit(number)

    def unnamed():
        while True:
            yield env.timeout(1)
            yield from visit(None)

    env.process({f.__name__: f for f in (made, counted, listed, unnamed)}[style]())
    env.run(until=30.5)


@pytest.mark.parametrize("style", ["made", "counted", "listed"])
def test_each_turn_that_has_an_identity_is_an_entity(style):
    with desim.trace() as t:
        shop(style)
    assert flows(t).keys() == {"source>desk", "desk>till", "till>sink"}
    model = desim.observe(desim.wrap(shop, style=style))
    assert [once(model)[name] for name in ("arrivals", "stay")] == [5, 5]
    with pytest.raises(ValueError, match="arrival_factor"):
        model.replace(arrival_factor=2)


def test_a_loop_whose_turns_have_none_has_no_known_arrivals_or_stay():
    found = once(desim.observe(desim.wrap(shop, style="unnamed")))
    assert math.isnan(found["arrivals"]) and math.isnan(found["stay"])
    assert found["till.served"] == 5
    with desim.trace() as t:
        shop("unnamed")
    assert "unnamed is one entity that returns" in " ".join(t.report.notes)


def quarry():
    env = simpy.Environment()
    loader, tip, office = (simpy.Resource(env) for _ in range(3))

    def truck():
        trips = 0
        while True:
            yield from use(env, loader, 1)
            yield from use(env, tip, 1)
            trips += 1

    env.process(truck()), env.process(truck())
    every(env, 2, 4, lambda: use(env, office, 1.5))
    env.run(until=20.5)


def test_a_fleet_returns_and_is_left_out_of_the_customers_figures():
    with desim.trace() as t:
        quarry()
    assert (flows(t)["source>loader"], flows(t)["tip>loader"]) == (2, 19)
    found = once(desim.observe(desim.wrap(quarry)))
    assert [found[name] for name in ("arrivals", "unfinished", "stay")] == [4, 0, 1.5]


@pytest.mark.parametrize("at_once", [False, True])
def test_a_job_that_counts_its_own_steps_is_one_entity(at_once):
    def job():
        for _ in range(3):
            yield from use(env, core, 1)

    def jobs():
        for _ in range(4):
            env.process(job())
            if not at_once:
                yield env.timeout(10)

    with desim.trace() as t:
        env = simpy.Environment()
        core = simpy.Resource(env)
        env.process(jobs())
        env.run()
    assert flows(t) == {"source>core": 4, "core>core": 8, "core>sink": 4}


@pytest.mark.parametrize("nested", [False, True])
def test_a_worker_that_holds_one_of_several_servers_while_it_takes_a_job(nested):
    def load(door):
        with door.request() as turn:
            yield turn
            yield pallets.get()
            yield env.timeout(1)
        yield from use(env, scale, 1)

    def worker():
        while True:
            doors.reverse()
            yield from [env.process(load(doors[0]))] if nested else load(doors[0])

    with desim.trace() as t:
        env = simpy.Environment()
        pallets, scale = simpy.Store(env), simpy.Resource(env)
        doors = [simpy.Resource(env), simpy.Resource(env)]
        feed(env, pallets, 6)
        env.process(worker())
        env.run()
    edges = flows(t)
    assert [edges[f"doors[{i}]>scale"] for i in (0, 1)] == [3, 3]
    assert edges["scale>sink"] == edges["source>pallets"] == 6
    assert [edges[f"pallets>doors[{i}]"] for i in (0, 1)] == [3, 3]
    assert not [edge for edge in edges if edge.startswith("scale>doors")]
