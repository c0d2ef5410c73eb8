"""Arrivals and stays are right, or unknown where the trace may have miscounted."""

import math

import pytest
import simpy

import desim
from tests.tracing.shops import every, feed, serve, use
from tests.wrapping.folders import once


class Job:
    pass


def backlog(env):
    jobs = simpy.Store(env)
    jobs.items = [Job() for _ in range(4)]
    serve(env, jobs, 30)


def unused_staff(env):
    staff, till = simpy.Store(env), simpy.Resource(env)
    staff.items = [Job() for _ in range(9)]
    every(env, 5, 4, lambda: use(env, till, 3))


def order_and_reply(env):
    orders, door = simpy.Store(env), simpy.Resource(env)

    def cook():
        while True:
            reply = yield orders.get()
            yield env.timeout(2)
            reply.succeed()

    def guest():
        yield orders.put(reply := env.event())
        yield reply
        yield from use(env, door, 1)

    env.process(cook()), every(env, 5, 4, guest)


def order_and_go_on(env):
    orders, door = simpy.Store(env), simpy.Resource(env)

    def guest():
        yield orders.put(Job())
        yield from use(env, door, 3)

    serve(env, orders, 1), every(env, 5, 4, guest)


def cards_drawn_for_each_job(env):
    cards, lathe = simpy.Container(env, 3, 3), simpy.Resource(env)

    def job():
        yield from use(env, lathe, 3)
        yield cards.put(1)

    def release():
        for _ in range(4):
            yield env.timeout(5)
            yield cards.get(1)
            env.process(job())

    env.process(release())


@pytest.mark.parametrize(
    "build", [unused_staff, order_and_reply, order_and_go_on, cards_drawn_for_each_job]
)
def test_four_customers_each_stay_for_three(build):
    found = outputs(build)
    assert [found[name] for name in ("arrivals", "unfinished", "stay")] == [4, 0, 3]


def test_a_backlog_has_arrived_whether_or_not_it_is_reached():
    found = outputs(backlog, until=70)
    assert (found["arrivals"], found["unfinished"]) == (4, 2)


def goods(env, *, delivered=False):
    shelf, till = simpy.Store(env), simpy.Resource(env)
    if delivered:
        feed(env, shelf, 9)
    else:
        shelf.items = [Job() for _ in range(9)]

    def shopper():
        yield from use(env, till, 3)
        yield shelf.get()

    every(env, 5, 4, shopper)


def delivered_goods(env):
    goods(env, delivered=True)


def keeper_who_lets_customers_in(env):
    key, till = simpy.Resource(env), simpy.Resource(env)

    def keeper():
        yield key.request()
        for _ in range(4):
            yield env.timeout(5)
            env.process(use(env, till, 3))

    env.process(keeper())


def handed_over_in_a_dict(env):
    lathe, shelf, ready = simpy.Resource(env), simpy.Store(env), {}

    def turn():
        job = {"made": env.now}
        yield from use(env, lathe, 1)
        ready[env.now] = job

    def porter():
        while True:
            while ready:
                yield shelf.put(ready.popitem()[1])
            yield env.timeout(0.5)

    serve(env, shelf, 2), env.process(porter()), every(env, 5, 4, turn)


def handed_over_by_a_signal(env):
    lathe, drill = simpy.Resource(env), simpy.Resource(env)

    def turn(done):
        yield from use(env, lathe, 1)
        done.succeed()

    def bore(done):
        yield done
        yield from use(env, drill, 2)

    def jobs():
        for _ in range(4):
            yield env.timeout(5)
            env.process(turn(done := env.event())), env.process(bore(done))

    env.process(jobs())


def branches_before_any_visit(env):
    lab, scanner = simpy.Resource(env), simpy.Resource(env)

    def patient():
        env.process(use(env, lab, 1))
        yield from use(env, scanner, 3)

    every(env, 5, 4, patient)


@pytest.mark.parametrize(
    "build",
    [
        *(goods, delivered_goods, keeper_who_lets_customers_in),
        *(handed_over_in_a_dict, handed_over_by_a_signal, branches_before_any_visit),
    ],
)
def test_what_would_be_miscounted_is_unknown(build):
    found = outputs(build)
    assert all(math.isnan(found[name]) for name in ("arrivals", "unfinished", "stay"))


def test_so_is_the_stay_of_a_batch_that_is_not_put_on_item_by_item():
    def oven(env):
        def bake():
            while True:
                yield raw.get()
                yield raw.get()
                yield env.timeout(2)

        feed(env, raw := simpy.Store(env), 4), env.process(bake())

    found = outputs(oven)
    assert found["arrivals"] == 4 and math.isnan(found["stay"])


def test_a_break_that_acts_as_a_customer_is_shown_apart():
    def coffee(minutes):
        yield from use(env, desk, minutes)

    def rota():
        for minutes in (1.5, 2.5):
            yield env.timeout(7.5)
            env.process(coffee(minutes))

    with desim.trace() as t:
        env = simpy.Environment()
        desk = simpy.Resource(env)
        every(env, 3, 8, lambda: use(env, desk, 1)), env.process(rota())
        env.run()
    streams = t.by_stream.loc["desk", "requests"].to_dict()
    assert streams == {"arrivals": 8, "rota": 2}
    assert "use (8), coffee (2)" in " ".join(t.report.notes)


def outputs(build, until=40):
    def model():
        build(env := simpy.Environment())
        env.run(until)

    return once(desim.observe(desim.wrap(model)))
