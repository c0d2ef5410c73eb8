"""Breaks, falling capacity, late staff, choices of server and queues of the model's own."""

import contextlib
import itertools
import math

import numpy as np
import pytest
import simpy

import desim
from desim.tracing import DowntimeWarning, HiddenQueueWarning
from tests.tracing.shops import every, flows, row, use
from tests.wrapping.folders import once


def with_breaks(style):
    """A customer every 5 takes 1. The desk is closed from 7 to 9 of every 10."""
    env = simpy.Environment()
    desk = simpy.PriorityResource(env)

    def away(priority=0):
        while True:
            yield from use(env, desk, 2, at=7, priority=priority)
            yield env.timeout(1)

    def take_break():
        yield from use(env, desk, 2, priority=-1)

    def idle_break():
        yield from away(1)

    def rota():
        while True:
            yield env.timeout(7)
            env.process(take_break())
            yield env.timeout(3)

    env.process(
        {
            "plain": away(),
            "urgent": away(-1),
            "new": rota(),
            "low": away(1),
            "idle": idle_break(),
        }[style]
    )
    every(env, 5, 7, lambda: use(env, desk, 1))
    env.run(until=40)


@pytest.mark.parametrize("style", ["plain", "urgent", "low", "new", "idle"])
def test_a_process_that_closes_a_server_is_downtime_if_its_name_says_so(style):
    asks = pytest.warns(DowntimeWarning, match=r"downtime=\['away'\]")
    is_named = style in ("new", "idle")
    with contextlib.nullcontext() if is_named else asks, desim.trace() as t:
        with_breaks(style)
    columns = ("requests", "mean_hold", "utilization", "downtime")
    shares = [7 / 32, 0.2] if is_named else [math.nan] * 2
    assert row(t, "desk", *columns) == pytest.approx([7, 1, *shares], nan_ok=True)
    assert flows(t) == {"source>desk": 7, "desk>sink": 7}
    assert (len(t.log), t.entities, t.unfinished) == (7, 7, 0)
    assert "count as downtime" in t.report.notes[-1]


@pytest.mark.parametrize(
    ("style", "named", "downtime"),
    [("low", [], 0), ("low", ["away"], 0.2), ("urgent", [], 0)],
)
def test_the_user_has_the_last_word(style, named, downtime):
    with desim.trace(downtime=named) as t:
        with_breaks(style)
    assert row(t, "desk", "requests", "downtime") == [7 if downtime else 11, downtime]


def with_visitors(priority, lengths, names=None):
    """Ten customers take 1 each. Three others come in between, at 7, 17 and 27."""
    env, lengths, names = simpy.Environment(), iter(lengths), iter(names or [None] * 3)
    desk = simpy.PriorityResource(env)

    def other(name):
        yield from use(env, desk, next(lengths), priority=priority)

    def rota():
        for gap in (7, 10, 10):
            yield env.timeout(gap)
            env.process(other(next(names)))

    env.process(rota())
    every(env, 5, 10, lambda: use(env, desk, 1))
    env.run(until=56)


@pytest.mark.parametrize(("priority", "lengths"), [(-1, (1, 2, 3)), (0, (2, 2, 2))])
def test_what_may_be_a_break_that_is_started_anew_is_unknown(priority, lengths):
    model = desim.wrap(with_visitors, priority=priority, lengths=lengths)
    names = ["desk.utilization", "desk.wait", "desk.hold", "arrivals", "stay"]
    with pytest.warns(DowntimeWarning, match=r"downtime=\['other'\]"):
        found = once(desim.observe(model))
    assert np.isnan([found[name] for name in names]).all()
    assert (found["desk.arrivals.wait"], found["arrivals.stay"]) == (0, 1)
    found = once(desim.observe(model, downtime=["other"]))
    assert [found[name] for name in names] == [10 / 50, 0, 1, 10, 1]
    assert once(desim.observe(model, downtime=[]))["desk.utilization"] == 16 / 56


@pytest.mark.parametrize(
    ("priority", "names"), [(-1, "abc"), (-1, (1, 2, 3)), (0, None)]
)
def test_urgent_customers_with_names_and_ordinary_ones_are_work(priority, names):
    with desim.trace() as t:
        with_visitors(priority, (1, 2, 3), names)
    assert (t.entities, *row(t, "desk", "utilization")) == (13, 16 / 56)


def test_servers_that_finish_after_their_shift_count_as_staffed():
    def shift():
        yield env.timeout(2)
        desk._capacity = 1

    with desim.trace() as t:
        env = simpy.Environment()
        desk = simpy.Resource(env, 3)
        for duration in (4, 10, 10):
            env.process(use(env, desk, duration))
        env.process(shift())
        env.run(until=12)
    assert row(t, "desk", "utilization") == [24 / (3 * 4 + 2 * 6 + 2)]


@pytest.mark.parametrize("door_first", [False, True])
def test_staff_who_join_a_store_late_are_staff(door_first):
    def opening():
        yield env.timeout(2.5)
        nurses.put("Ann"), nurses.put("Bo")

    def patient():
        if door_first:
            yield from use(env, door, 0)
        nurse = yield nurses.get()
        yield env.timeout(3)
        nurses.put(nurse)

    with desim.trace() as t:
        env = simpy.Environment()
        door, nurses = simpy.Resource(env), simpy.Store(env)
        env.process(opening())
        every(env, 1, 4, patient)
        env.run(until=10)
    columns = ("served", "mean_wait", "mean_hold", "utilization")
    assert row(t, "nurses", *columns) == [4, (1.5 + 0.5 + 2.5 + 1.5) / 4, 3, 12 / 15]
    stops = ["source", *["door"] * door_first, "nurses", "sink"]
    assert flows(t) == {f"{a}>{b}": 4 for a, b in itertools.pairwise(stops)}


@pytest.mark.parametrize("patience", [99, 1.25])
def test_the_first_free_of_several_servers_is_one_visit(patience):
    def customer():
        turns = [till.request() for till in tills]
        yield turns[0] | turns[1] | turns[2] | env.timeout(patience)
        mine = next((turn for turn in turns if turn.triggered), None)
        for turn in turns:
            if turn is not mine:
                turn.resource.release(turn) if turn.triggered else turn.cancel()
        if mine:
            yield env.timeout(5)
            mine.resource.release(mine)

    def alike():
        with pooled.request() as turn:
            if turn in (yield turn | env.timeout(patience)):
                yield env.timeout(5)

    with desim.trace() as t:
        env = simpy.Environment()
        tills, pooled = [simpy.Resource(env) for _ in range(3)], simpy.Resource(env, 3)
        every(env, 1, 9, customer)
        every(env, 1, 9, alike)
        env.run(until=9.5)
    columns = ["requests", "served", "waiting", "reneged", "mean_queue"]
    together = t.stations.drop("pooled")[columns].sum().tolist()
    assert together == pytest.approx(row(t, "pooled", *columns))
    edges = flows(t)
    assert all(edge.startswith("source") or edge.endswith("sink") for edge in edges)
    assert sum(edges[f"source>tills[{i}]"] for i in range(3)) == 9


def gate(everyone_asks):
    """Four come 1 apart and take 3 each, so they wait 0, 2, 4 and 6."""
    env, line, inside = simpy.Environment(), [], []

    def ask():
        turn = env.event()
        line.append(turn) if inside else turn.succeed()
        return turn

    def customer():
        if inside or everyone_asks:
            yield ask()
        inside[:] = [1]
        yield env.timeout(3)
        line.pop(0).succeed() if line else inside.clear()

    every(env, 1, 4, customer)
    env.run(until=20)


def test_a_list_of_plain_events_is_a_station():
    with desim.trace() as t:
        gate(True)
        gate(False)
    assert row(t.runs[0], "line", "kind", "served", "mean_wait") == ["events", 4, 3]
    assert row(t.runs[1], "line", "served", "mean_wait", "mean_queue") == [3, 4, 0.6]
    assert "those who had to queue" in t.report.notes[0]
    found = once(desim.observe(desim.wrap(gate, everyone_asks=False)))
    assert found["line.wait_of_queued"] == 4 and "line.wait" not in found


def test_one_who_leaves_a_list_of_events_has_reneged_and_a_signal_is_no_station():
    def customer():
        line.append(turn := env.event())
        yield turn | env.timeout(2)
        line.remove(turn)
        env.signal = env.event()
        yield env.signal

    with desim.trace() as t:
        env, line = simpy.Environment(), []
        every(env, 1, 3, customer)
        env.run(until=10)
    assert list(t.stations.index) == ["line"]
    assert row(t, "line", "reneged", "mean_queue") == [3, 0.6]


def ferries(style):
    env, line = simpy.Environment(), []
    ramp = simpy.Resource(env)

    def ferry():
        yield from use(env, ramp, 4)
        if line:
            env.process(line.pop())

    def poll():
        while ramp.count:
            yield env.timeout(0.3)
        yield from ferry()

    def arrive():
        if not ramp.count:
            env.process(ferry()) if style == "list" else (yield from ferry())
        elif style == "list":
            line.append(ferry())

    every(env, 1.01, 6, poll if style == "polls" else arrive)
    env.run()


@pytest.mark.parametrize("style", ["list", "polls"])
def test_a_wait_out_of_sight_is_unknown_and_not_zero(style):
    with pytest.warns(HiddenQueueWarning, match="'ramp'"), desim.trace() as t:
        ferries(style)
    assert np.isnan(row(t, "ramp", "mean_wait", "mean_queue", "waiting")).all()
    assert (t.entities, *row(t, "ramp", "mean_hold")) == (6, 4)
    found = once(desim.observe(desim.wrap(ferries, style=style)))
    assert math.isnan(found["ramp.wait"]) and math.isnan(found["stay"])


@pytest.mark.parametrize("kind", ["flag", "pool", "level"])
def test_so_is_the_wait_of_customers_who_poll_anything_else(kind):
    def flag():
        while state["busy"]:
            yield env.timeout(0.25)
        state["busy"] = True
        yield from use(env, desk, 2)
        state["busy"] = False

    def pool():
        while not staff.items:
            yield env.timeout(0.25)
        clerk = yield staff.get()
        yield env.timeout(2)
        yield staff.put(clerk)

    def level():
        while tank.level < 1:
            yield env.timeout(0.25)
        yield tank.get(1)
        yield env.timeout(2)
        yield tank.put(1)

    with pytest.warns(HiddenQueueWarning, match="polling"), desim.trace() as t:
        env, state = simpy.Environment(), {"busy": False}
        desk, staff = simpy.Resource(env), simpy.Store(env)
        tank = simpy.Container(env, 1, 1)
        staff.put("clerk")
        every(env, 1.01, 4, {"flag": flag, "pool": pool, "level": level}[kind])
        env.run()
    assert t.stations.query("served == 4")["mean_wait"].isna().tolist() == [True]


def bakery(style):
    """Orders come every 3 and take 4. Only the lone truck never waits for the oven."""
    env, orders, done, loading = simpy.Environment(), [], [], []
    oven, timetable = simpy.Resource(env), [3.0 * n for n in range(20)]

    def bake(order):
        loading.append(order)
        yield from use(env, oven, 4)
        done.append(loading.pop())

    def loop():
        while True:
            if style == "truck":
                yield from bake(timetable.pop() if timetable else object())
            elif not orders or (style == "dispatches" and loading):
                yield env.timeout(0.5)
            elif style == "dispatches":
                env.process(bake(orders.pop(0)))
                yield env.timeout(0.5)
            elif style == "peeks":
                yield from bake(orders[0])
                del orders[0]
            else:
                yield env.process(bake(orders.pop(0)))
                if style == "rests":
                    yield env.timeout(1)

    def customers():
        while True:
            orders.append("bread" if style == "alike" else (env.now,))
            yield env.timeout(3)

    env.process(customers()), env.process(loop())
    env.run(60)


@pytest.mark.parametrize("style", ["pops", "peeks", "rests", "alike", "dispatches"])
def test_the_wait_in_a_list_that_one_loop_serves_is_unknown(style):
    found = once(desim.observe(desim.wrap(bakery, style=style)))
    assert np.isnan([found[n] for n in ("oven.wait", "oven.waiting", "arrivals")]).all()
    assert found["oven.hold"] == 4


def test_a_lone_truck_does_not_wait():
    assert once(desim.observe(desim.wrap(bakery, style="truck")))["oven.wait"] == 0


def test_the_wait_for_late_items_that_only_loops_borrow_is_unknown():
    env = simpy.Environment()
    tools = simpy.Store(env)

    def delivery():
        yield env.timeout(1)
        tools.put(object())

    def fitter():
        while True:
            tool = yield tools.get()
            yield env.timeout(2)
            tools.put(tool)

    with pytest.warns(HiddenQueueWarning, match="only borrowed"), desim.trace() as t:
        env.process(delivery()), env.process(fitter()), env.process(fitter())
        env.run(20)
    assert np.isnan(row(t, "tools", "mean_wait")).all()


@pytest.mark.parametrize(("style", "entities"), [("rework", 6), ("successor", 10)])
def test_an_entity_that_starts_itself_again_is_not_new(style, entities):
    env = simpy.Environment()
    press = simpy.Resource(env)

    def part(name, again):
        yield from use(env, press, 1)
        if again:
            env.process(part(name if style == "rework" else object(), False))

    def parts():
        for number in range(6):
            env.process(part(f"part {number}", number > 1))
            yield env.timeout(5)

    with desim.trace() as t:
        env.process(parts())
        env.run()
    assert (t.entities, *row(t, "press", "served")) == (entities, 10)


def test_those_who_are_turned_away_do_not_wait():
    with desim.trace() as t:
        ferries("balks")
    assert row(t, "ramp", "served", "mean_wait") == [2, 0]


def test_delays_may_be_arrays_of_one_value():
    def shop(number):
        env = simpy.Environment()
        desk, tank = simpy.Resource(env), simpy.Container(env, 9, 9)

        def customer():
            yield from use(env, desk, number(2.0))
            yield tank.get(1)

        every(env, number(1.0), 4, customer)
        env.run(until=8.5)

    with desim.trace(warm_up=1.5) as t:
        shop(float)
        shop(np.atleast_1d)
    plain, arrays = t.runs
    assert arrays.stations.equals(plain.stations) and arrays.log.equals(plain.log)
    assert arrays.graph == plain.graph


def two_stages(hands_over):
    """Jobs are cut and then, if ``hands_over``, sewn. Otherwise others come to be sewn."""
    env, cut_jobs = simpy.Environment(), []
    saw, needle = simpy.Resource(env), simpy.Resource(env)

    def cut(job):
        yield from use(env, saw, 1)
        cut_jobs.append(job)

    def foreman():
        while True:
            yield env.timeout(3)
            if cut_jobs:
                env.process(use(env, needle, 1))
                cut_jobs.pop(0) if hands_over else None

    every(env, 3, 5, lambda: cut(object()))
    env.process(foreman())
    env.run(until=20)


def test_entities_that_go_on_through_a_list_have_no_known_stay():
    assert once(desim.observe(desim.wrap(two_stages, hands_over=False)))["stay"] == 1
    found = once(desim.observe(desim.wrap(two_stages, hands_over=True)))
    assert math.isnan(found["stay"]) and math.isnan(found["arrivals"])
    assert found["needle.served"] == 5
    with pytest.warns(HiddenQueueWarning, match="to the next"), desim.trace() as t:
        two_stages(True)
    assert math.isnan(t.entities) and "rate" not in t.graph.nodes["source"]


def test_a_list_that_shrinks_is_no_queue_of_a_server_that_takes_from_a_store():
    class Server:
        def __init__(self):
            self.__jobs, self.__core = simpy.Store(env), simpy.Resource(env)
            self.recent = []
            self.__jobs.items += range(20)

        def work(self):
            while True:
                self.recent[:] = [object(), [(yield self.__jobs.get())]]
                yield from use(env, self.__core, 1)

    with desim.trace() as t:
        env = simpy.Environment()
        server = Server()
        env.process(server.work())
        env.run()
    assert row(t, "core", "served", "mean_wait") == [20, 0]


@pytest.mark.parametrize("modes", [1, 3])
def test_loops_named_as_failures_are_never_taken_for_work_in_silence(modes):
    env = simpy.Environment()
    lathe = simpy.Resource(env)

    def turning():
        while True:
            yield from use(env, lathe, 3)

    def failure(mode):
        while True:
            yield from use(env, lathe, 1 + mode, at=20 + mode)

    with pytest.warns(desim.tracing.DowntimeWarning), desim.trace() as t:
        env.process(turning())
        for mode in range(modes):
            env.process(failure(mode))
        env.run(200)
    assert math.isnan(t.stations.utilization["lathe"])
