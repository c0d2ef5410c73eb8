"""Processes that loop: customers made turn by turn, and trucks that return."""

import contextlib
import math

import pytest
import simpy

import desim
from desim.tracing import HiddenQueueWarning
from tests.tracing.shops import every, feed, flows, row, use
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
    def job(number):
        for _ in range(3):
            yield from use(env, core, 1)

    def jobs():
        for number in range(4):
            env.process(job(number))
            if not at_once:
                yield env.timeout(10)

    with desim.trace() as t:
        env = simpy.Environment()
        core = simpy.Resource(env)
        env.process(jobs())
        env.run()
    assert flows(t) == {"source>core": 4, "core>core": 8, "core>sink": 4}
    assert math.isnan(t.entities) if at_once else t.entities == 4


def two_loops(style):
    env = simpy.Environment()
    desk, till = simpy.Resource(env, 2), simpy.Resource(env, 2)

    def counted():
        for _ in range(3):
            yield from use(env, desk, 2, at=1)

    def listed():
        for minutes in (1, 2, 3):
            yield from use(env, desk, minutes, at=1)

    def route():
        for station in (desk, till, desk):
            yield from use(env, station, 2)

    for _ in range(2):
        env.process({f.__name__: f for f in (counted, listed, route)}[style]())
    env.run()


@pytest.mark.parametrize("style", ["counted", "listed"])
def test_several_finite_loops_may_each_make_customers(style):
    found = once(desim.observe(desim.wrap(two_loops, style=style)))
    assert math.isnan(found["arrivals"]) and math.isnan(found["stay"])
    assert (found["desk.served"], found["desk.hold"]) == (6, 2)
    with desim.trace() as t:
        two_loops(style)
    assert f"Each turn of {style} may be" in " ".join(t.report.notes)


def days(style):
    """On each of five days, three customers come one after another."""
    env = simpy.Environment()
    desk = simpy.Resource(env)

    def day():
        for _ in range(3):
            yield env.timeout(1)
            yield from use(env, desk, 2)

    def helped():
        yield from day()

    def nested():
        for _day in range(5):
            for _ in range(3):
                yield env.timeout(1)
                yield from use(env, desk, 2)

    def awaited():
        for _ in range(5):
            yield env.process(day())

    if style in ("nested", "awaited"):
        env.process(nested() if style == "nested" else awaited())
    else:
        every(
            env, 24, 1 if style == "once" else 5, helped if style == "helped" else day
        )
    env.run()


@pytest.mark.parametrize("style", ["once", "daily", "helped", "nested", "awaited"])
def test_a_loop_of_customers_that_starts_later_is_not_one_customer(style):
    found = once(desim.observe(desim.wrap(days, style=style)))
    assert math.isnan(found["arrivals"]) and math.isnan(found["stay"])
    assert found["desk.hold"] == 2


def test_patients_who_come_back_while_others_arrive_are_entities():
    def patient(name):
        for _ in range(3):
            yield from use(env, doctor, 1)
            yield env.timeout(7)

    with desim.trace() as t:
        env = simpy.Environment()
        doctor = simpy.Resource(env)
        every(env, 2, 10, lambda: patient(f"came at {env.now}"))
        env.run()
    assert t.entities == 10


def test_jobs_that_loop_over_their_routes_are_entities():
    found = once(desim.observe(desim.wrap(two_loops, style="route")))
    assert (found["arrivals"], found["stay"]) == (2, 6)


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


class Job:
    pass


@pytest.mark.parametrize(
    "style", ["else", "continue", "while", "asks", "tick", "slot", "helped"]
)
def test_a_worker_that_polls_is_starved_and_holds_no_job_meanwhile(style):
    def branches():
        while True:
            if jobs.items:
                yield jobs.get()
                yield env.timeout(2)
            else:
                yield env.timeout(0.5)

    def skips():
        while True:
            if len(jobs.items) == 0:
                yield env.timeout(0.5)
                continue
            yield jobs.get()
            yield env.timeout(2)

    def spins():
        while True:
            while not jobs.items:
                yield env.timeout(0.5)
            yield jobs.get()
            yield env.timeout(2)

    def has_work():
        return bool(jobs.items)

    def asks():
        while True:
            while not has_work():
                yield env.timeout(0.5)
            yield jobs.get()
            yield env.timeout(2)

    def tick():
        while True:
            if has_work():
                yield jobs.get()
                yield env.timeout(2)
            yield env.timeout(0.5)

    def slot():
        while True:
            if has_work():
                yield jobs.get()
            yield env.timeout(2)

    def next_job():
        while True:
            if has_work():
                return (yield jobs.get())
            yield from pause(0.5)

    def pause(minutes):
        yield env.timeout(minutes)

    def helped():
        while True:
            yield from next_job()
            yield from pause(2)

    workers = {"else": branches, "continue": skips, "while": spins}
    workers |= {each.__name__: each for each in (asks, tick, slot, helped)}
    with desim.trace() as t:
        env = simpy.Environment()
        jobs = simpy.Store(env)
        feed(env, jobs, 4, gap=5)
        env.process(workers[style]())
        env.run(until=20)
    assert row(t, "jobs", "served", "mean_hold") == [4, 2]
    assert (t.unfinished, flows(t)["jobs>sink"]) == (0, 4)
    assert t.workers["starved"].max() == pytest.approx(12 / 20)


def test_a_worker_that_polls_while_it_collects_a_batch_keeps_the_batch():
    def has_work():
        return bool(jobs.items)

    def worker():
        while True:
            batch = []
            while len(batch) < 2:
                if has_work():
                    batch.append((yield jobs.get()))
                else:
                    yield env.timeout(0.5)
            yield env.timeout(2)
            for job in batch:
                yield done.put(job)

    with desim.trace() as t:
        env = simpy.Environment()
        jobs, done = simpy.Store(env), simpy.Store(env)
        feed(env, jobs, 4, gap=5)
        env.process(worker())
        env.run(until=20)
    assert flows(t) == {"source>jobs": 4, "jobs>done": 4}
    assert t.workers.loc["worker", "busy"] == pytest.approx(4 / 20)


@pytest.mark.parametrize("kind", ["store", "list"])
def test_a_pause_that_may_be_work_leaves_the_busy_time_unknown(kind):
    def worker():
        while True:
            if env.now % 10 >= 4:
                yield env.timeout(1)
            elif kind == "store":
                yield jobs.get()
                yield env.timeout(2)
            else:
                yield from use(env, lathe, 2)

    with desim.trace() as t:
        env = simpy.Environment()
        jobs, lathe = simpy.Store(env), simpy.Resource(env)
        feed(env, jobs, 7)
        env.process(worker())
        env.run(until=30)
    assert t.workers.loc["worker", ["busy", "starved"]].isna().all()
    assert math.isnan(*row(t, "jobs", "mean_hold"))
    assert "its busy time is unknown" in " ".join(t.report.notes)


def test_a_worker_that_starts_a_process_for_each_job():
    def one_job():
        yield jobs.get()
        yield from use(env, lathe, 2)

    def worker():
        while True:
            yield env.process(one_job())

    with desim.trace() as t:
        env = simpy.Environment()
        jobs, lathe = simpy.Store(env), simpy.Resource(env)
        feed(env, jobs, 4, gap=3)
        env.process(worker())
        env.run()
    assert flows(t) == {"source>jobs": 4, "jobs>lathe": 4, "lathe>sink": 4}


def dispatching():
    """Four jobs come every 10. Two ovens each take two of them, for 1 and for 3."""
    env = simpy.Environment()
    jobs, done = simpy.Store(env), simpy.Store(env)
    ovens = {1: simpy.Resource(env), 3: simpy.Resource(env)}
    env.bell = env.event()

    def bake(minutes, batch):
        yield from use(env, ovens[minutes], minutes)
        for job in batch:
            done.put(job)

    def share_out():
        batches = {}
        for minutes in ovens:
            batches[minutes] = [(yield jobs.get()), (yield jobs.get())]
        for minutes, batch in batches.items():
            env.process(bake(minutes, batch))

    def dispatcher():
        while True:
            yield env.bell
            yield env.process(share_out())

    def orders():
        while True:
            for _ in range(4):
                jobs.put(Job())
            env.bell.succeed()
            env.bell = env.event()
            yield env.timeout(10)

    env.process(dispatcher()), env.process(orders())
    env.run(until=29)


def test_a_dispatcher_hands_each_job_to_the_process_that_it_names():
    with desim.trace() as t:
        dispatching()
    assert flows(t) == {"source>jobs": 12} | dict.fromkeys(
        ["jobs>ovens[1]", "jobs>ovens[3]", "ovens[1]>done", "ovens[3]>done"], 6
    )
    found = once(desim.observe(desim.wrap(dispatching)))
    assert sorted(found["stays"]) == [1] * 6 + [3] * 6
    assert found["dispatcher.busy"] == 0
    assert "dispatcher.stay" not in found


def test_an_item_that_goes_to_a_worker_who_has_left_is_unfinished():
    def work():
        with contextlib.suppress(simpy.Interrupt):
            while True:
                yield jobs.get()
                yield env.timeout(1)

    def shift():
        worker = env.process(work())
        yield env.timeout(8)
        worker.interrupt()

    with desim.trace() as t:
        env = simpy.Environment()
        jobs = simpy.Store(env)
        feed(env, jobs, 3, gap=5)
        env.process(shift())
        env.run(until=12)
    assert (t.unfinished, t.workers.loc["work", "busy"]) == (1, 2 / 8)
    assert "1 items of 'jobs' went to gets" in " ".join(t.report.notes)


def test_an_item_that_goes_on_through_an_attribute_is_not_counted_twice():
    def carry():
        while True:
            env.belt = yield first.get()

    def unload():
        while True:
            yield env.timeout(2)
            yield second.put(simpy.PriorityItem(env.now, env.belt))

    with pytest.warns(HiddenQueueWarning, match="attribute"), desim.trace() as t:
        env = simpy.Environment()
        first, second = simpy.Store(env), simpy.PriorityStore(env)
        feed(env, first, 4, Job, gap=2)
        env.process(carry()), env.process(unload())
        env.run(until=9)
    assert math.isnan(t.entities)


def test_each_machine_may_have_its_own_failures():
    def breakdown(machine):
        while True:
            yield from use(env, machine, 2, at=7.5)

    with desim.trace() as t:
        env = simpy.Environment()
        machines = [simpy.Resource(env) for _ in range(3)]
        for machine in machines:
            env.process(breakdown(machine))
        for machine in machines[:2]:
            every(env, 2, 3, lambda machine=machine: use(env, machine, 1))
        env.run(until=10)
    assert t.stations["downtime"].tolist() == [0.2] * 3
    assert t.stations["requests"].tolist() == [3, 3, 0]


def test_a_customer_who_loops_until_a_deadline_is_a_customer():
    def gym():
        env = simpy.Environment()
        bench = simpy.Resource(env, 9)

        def member(leaves):
            while env.now < leaves:
                yield from use(env, bench, 1)

        every(env, 2, 4, lambda: member(env.now + 3))
        env.run()

    found = once(desim.observe(desim.wrap(gym)))
    assert (found["arrivals"], found["stay"]) == (4, 3)
