import math
import random

import pytest
import simpy
from hypothesis import given, settings
from hypothesis import strategies as st

import desim
from desim.tracing import HiddenQueueWarning
from tests.tracing.shops import every, feed, flows, row, serve, use
from tests.wrapping.folders import once, write


def three(env):
    return [simpy.Resource(env, 9) for _ in range(3)]


def test_an_entity_is_followed_through_nested_sub_processes():
    def middle():
        yield env.process(use(env, a, 1))
        yield env.process(use(env, b, 1)) | env.timeout(50)

    def patient():
        yield env.process(middle())
        yield from use(env, c, 1)

    with desim.trace() as t:
        env = simpy.Environment()
        a, b, c = three(env)
        every(env, 1, 4, patient)
        env.run()
    assert flows(t) == {"source>a": 4, "a>b": 4, "b>c": 4, "c>sink": 4}
    assert t.log.groupby("entity")["station"].sum().tolist() == ["abc"] * 4


def test_a_stage_may_start_the_next_and_end():
    def stage(resource, *rest):
        yield from use(env, resource, 1)
        if rest:
            env.process(stage(*rest))

    with desim.trace() as t:
        env = simpy.Environment()
        a, b, c = three(env)
        every(env, 1, 4, lambda: stage(a, b, c))
        env.run()
    assert flows(t) == {"source>a": 4, "a>b": 4, "b>c": 4, "c>sink": 4}


def test_branches_fork_and_join():
    def patient():
        yield from use(env, a, 1)
        yield env.process(use(env, b, 1)) & env.process(use(env, c, 2))
        yield from use(env, d, 1)

    with desim.trace() as t:
        env = simpy.Environment()
        a, b, c = three(env)
        d = simpy.Resource(env)
        every(env, 2, 3, patient)
        env.run()
    edges = ["source>a", "a>b", "a>c", "b>d", "c>d", "d>sink"]
    assert flows(t) == dict.fromkeys(edges, 3)
    assert [t.graph.nodes[n]["visits"] for n in "abcd"] == pytest.approx([1] * 4)


def test_a_process_that_waits_for_a_crowd_does_not_make_it_one_entity():
    def day():
        yield env.all_of([env.process(use(env, desk, 1)) for _ in range(3)])
        yield env.timeout(100)

    with desim.trace() as t:
        env = simpy.Environment()
        desk = simpy.Resource(env)
        env.process(day())
        env.run(until=50)
    assert (flows(t), t.unfinished) == ({"source>desk": 3, "desk>sink": 3}, 0)


def test_rework_raises_the_visits_and_the_load():
    def part():
        for resource in (a, b, a, c):
            yield from use(env, resource, 3)

    with desim.trace() as t:
        env = simpy.Environment()
        a, b, c = three(env)
        every(env, 2, 5, part)
        env.run()
    node = t.graph.nodes["a"]
    assert (node["visits"], node["load"]) == pytest.approx((2, 0.5 * 2 * 3 / 9))
    assert t.graph.edges["a", "b"]["share"] == 0.5


def test_service_leaves_out_the_wait_for_another_station():
    def patient():
        with bed.request() as turn:
            yield turn
            yield env.process(use(env, doctor, 4))

    with desim.trace() as t:
        env = simpy.Environment()
        bed, doctor = simpy.Resource(env, 9), simpy.Resource(env)
        every(env, 1, 3, patient)
        env.run()
    assert (*row(t, "bed", "mean_hold"), t.graph.nodes["bed"]["service"]) == (7, 4)


@pytest.mark.parametrize("make", [object, dict, lambda: 1, lambda: ("same", "part")])
@pytest.mark.parametrize("pack", [lambda item: item, lambda item: [item]])
def test_an_item_is_followed_from_store_to_store(make, pack):
    with desim.trace() as t:
        env = simpy.Environment()
        raw, cut = simpy.Store(env), simpy.FilterStore(env)
        feed(env, raw, 4, make)
        serve(env, raw, 2, cut, pack)
        serve(env, cut, 1)
        env.run(until=12)
    assert flows(t) == {"source>raw": 4, "raw>cut": 4, "cut>sink": 4}
    assert row(t, "raw", "served", "mean_wait", "mean_hold", "mean_queue") == [
        4,
        1.5,
        2,
        0.5,
    ]
    assert t.log.groupby("entity")["station"].sum().tolist() == ["rawcut"] * 4


def test_blocking_is_not_service():
    with desim.trace() as t:
        env = simpy.Environment()
        raw, buffer = simpy.Store(env), simpy.Store(env, 1)
        feed(env, raw, 6)
        serve(env, raw, 1, buffer)
        serve(env, buffer, 5)
        env.run()
    assert [t.graph.nodes[n]["service"] for n in ("raw", "buffer")] == [1, 5]
    assert row(t, "buffer", "utilization") == [(4 + 5 * 4) / 31]


def test_a_priority_store_gives_each_item_its_own_wait():
    with desim.trace() as t:
        env = simpy.Environment()
        heap = simpy.PriorityStore(env)
        ranks = iter([5, 9, 1])
        feed(env, heap, 3, lambda: simpy.PriorityItem(next(ranks), "job"))
        serve(env, heap, 10)
        env.run()
    assert t.log["started"].tolist() == [0, 20, 10]


@pytest.mark.parametrize("machine_first", [False, True])
def test_a_server_loop_with_a_machine(machine_first):
    def server():
        while True:
            job = None if machine_first else (yield jobs.get())
            with lathe.request() as turn:
                yield turn
                job = job or (yield jobs.get())
                yield env.timeout(2)
            yield done.put(job)

    with desim.trace() as t:
        env = simpy.Environment()
        jobs, lathe, done = simpy.Store(env), simpy.Resource(env), simpy.Store(env)
        feed(env, jobs, 7, gap=3)
        env.process(server())
        env.run()
    assert flows(t) == {"source>jobs": 7, "jobs>lathe": 7, "lathe>done": 7}
    assert (t.graph.nodes["lathe"]["service"], t.unfinished) == (2, 0)


def test_parts_are_assembled_and_batched():
    def assemble():
        while True:
            parts = [(yield frames.get()), (yield wheels.get()), (yield wheels.get())]
            yield env.timeout(1)
            yield bikes.put(parts)

    with desim.trace() as t:
        env = simpy.Environment()
        frames, wheels, bikes = (simpy.Store(env) for _ in range(3))
        feed(env, frames, 3)
        feed(env, wheels, 6)
        env.process(assemble())
        env.run()
    assert flows(t) == {
        **{"source>frames": 3, "source>wheels": 6},
        **{"frames>bikes": 3, "wheels>bikes": 6},
    }


@pytest.mark.parametrize("filled", ["items", "put", "process"])
@pytest.mark.parametrize("staff", [[0, 1], [object(), object()]])
def test_a_store_of_staff_has_the_statistics_of_a_resource(filled, staff):
    def fill():
        for each in staff:
            yield nurses.put(each)

    def patient():
        yield from use(env, door, 0.5)
        nurse = yield nurses.get()
        yield env.timeout(5)
        nurses.put(nurse)

    with desim.trace() as t:
        env = simpy.Environment()
        door, nurses = simpy.Resource(env), simpy.Store(env)
        twin = simpy.Resource(env, 2)
        if filled == "items":
            nurses.items = list(staff)
        else:
            list(fill()) if filled == "put" else env.process(fill())
        every(env, 1, 7, patient)
        every(env, 1, 7, lambda: use(env, twin, 5, at=0.5))
        env.run(until=13)
    columns = t.stations.columns[1:]
    assert row(t, "nurses", *columns) == pytest.approx(row(t, "twin", *columns))
    assert flows(t)["door>nurses"] == flows(t)["source>twin"] == 7
    assert flows(t)["nurses>sink"] == flows(t)["twin>sink"]
    assert t.graph.nodes["nurses"]["discipline"] == "pool"


def ward(pool, leave=None, hire=None):
    """An overloaded ward, whose two beds are a Resource or the items of a Store."""
    env, rng = simpy.Environment(), random.Random(1)
    beds = simpy.Store(env) if pool else simpy.Resource(env, 2)
    if pool:
        beds.items = [object(), object()]

    def patient(stay):
        turn = beds.get() if pool else beds.request()
        yield turn | env.timeout(2) if leave else turn
        if turn.triggered:
            yield env.timeout(stay)
            beds.put(turn.value) if pool else beds.release(turn)
        elif pool and leave == "by hand":
            beds.get_queue.remove(turn)
        else:
            turn.cancel()

    def open_a_bed():
        yield env.timeout(hire)
        if pool:
            beds.put(object())
        else:
            beds._capacity += 1
            beds._trigger_put(None)

    if hire:
        env.process(open_a_bed())
    every(env, 0.7, 100, lambda: patient(rng.expovariate(0.4)))
    env.run(until=60)


@pytest.mark.filterwarnings("ignore::desim.tracing.UnfinishedWarning")
@pytest.mark.parametrize("warm_up", [0, 30])
@pytest.mark.parametrize(
    "case", [{}, {"leave": "cancel"}, {"leave": "by hand"}, {"hire": 20}], ids=str
)
def test_a_pool_counts_who_waits_who_gives_up_and_who_is_hired(case, warm_up):
    with desim.trace(warm_up) as t:
        ward(False, **case)
        ward(True, **case)
    plain, pool = t.runs
    columns = plain.stations.columns[1:]
    assert row(pool, "beds", *columns) == pytest.approx(row(plain, "beds", *columns))
    assert flows(pool) == flows(plain)
    assert (pool.entities, pool.unfinished) == (85, plain.unfinished)
    assert pool.graph.nodes["source"]["rate"] == pytest.approx(1 / 0.7)


def test_jobs_that_are_in_a_store_from_the_start():
    with desim.trace() as t:
        env = simpy.Environment()
        jobs, done = simpy.Store(env), simpy.Store(env)
        jobs.items.extend("abc")
        serve(env, jobs, 2, done)
        env.run()
    assert flows(t) == {"source>jobs": 3, "jobs>done": 3}
    assert row(t, "jobs", "mean_wait", "mean_hold") == [2, 2]


def test_a_change_by_hand_at_no_known_time_leaves_the_queue_unknown():
    with pytest.warns(HiddenQueueWarning, match="by hand"), desim.trace() as t:
        env = simpy.Environment()
        shelf = simpy.Store(env)
        feed(env, shelf, 3)
        env.timeout(3).callbacks.append(lambda _: shelf.items.pop())
        env.run(until=5)
    assert t.stations.loc["shelf", ["mean_queue", "reneged"]].isna().all()


def test_a_level_that_is_set_by_hand_is_seen_when_it_is():
    def leak():
        yield env.timeout(2)
        tank._level -= 5

    with desim.trace() as t:
        env = simpy.Environment()
        tank = simpy.Container(env, 10, 10)
        env.process(leak())
        env.run(until=4)
    assert row(t, "tank", "utilization") == [0.75]


def test_material_flows_through_containers():
    def maker(inputs, output):
        while True:
            for container in inputs:
                yield container.get(1)
            yield env.timeout(1)
            yield output.put(1)

    with desim.trace() as t:
        env = simpy.Environment()
        wood, strings = simpy.Container(env, 8, 4), simpy.Container(env, init=9)
        bodies, guitars = simpy.Container(env), simpy.Container(env)
        env.process(maker([wood], bodies))
        env.process(maker([bodies, strings], guitars))
        env.run(until=10)
    edges = {"source>wood", "source>strings", "wood>bodies"}
    assert flows(t).keys() == edges | {"bodies>guitars", "strings>guitars"}
    assert flows(t)["bodies>guitars"] == guitars.level == 4
    assert row(t, "wood", "kind", "utilization") == ["container", (3 + 2 + 1) / 80]


def test_a_container_as_a_semaphore():
    def lift():
        yield power.get(2)
        yield env.timeout(3)
        yield power.put(2)

    with desim.trace() as t:
        env = simpy.Environment()
        power = simpy.Container(env, 3, 3)
        every(env, 1, 2, lift)
        env.run()
    assert flows(t) == {"source>power": 2, "power>sink": 2}
    assert row(t, "power", "mean_wait", "mean_hold") == [1, 3]


def test_two_waits_at_once_are_left_out_of_service_once():
    def operation():
        with surgeon.request() as one, theatre.request() as two:
            yield one & two
            yield env.timeout(2)

    with desim.trace() as t:
        env = simpy.Environment()
        surgeon, theatre = simpy.Resource(env), simpy.Resource(env)
        env.process(use(env, surgeon, 2))
        env.process(use(env, theatre, 5))
        env.process(operation())
        env.run()
    assert t.graph.nodes["surgeon"]["service"] == 2


def test_a_crew_that_never_leaves_does_not_hide_the_load_elsewhere():
    def rounds():
        while True:
            yield from use(env, crew, 1)

    with desim.trace() as t:
        env = simpy.Environment()
        crew, desk = simpy.Resource(env), simpy.Resource(env)
        env.process(rounds())
        every(env, 2, 4, lambda: use(env, desk, 1))
        env.run(until=20)
    assert t.graph.nodes["desk"]["load"] == pytest.approx(0.5)
    assert "load" not in t.graph.nodes["crew"]


STEPS = st.tuples(
    st.sampled_from(["put", "get", "use", "fill", "draw", "spawn", "call", "wait"]),
    st.integers(0, 1),
    st.booleans(),
)


@pytest.mark.filterwarnings("ignore::desim.tracing.UnfinishedWarning")
@settings(max_examples=60)
@given(st.lists(st.lists(STEPS, max_size=8), min_size=1, max_size=5))
def test_any_program_runs_as_untraced_and_its_stores_hold_what_simpy_says(programs):
    def run():
        env, history, sizes = simpy.Environment(), [], []
        stores = [simpy.Store(env, 2), simpy.FilterStore(env)]
        desk, tank = simpy.Resource(env), simpy.Container(env, 3, 1)

        def process(steps, item=None):
            for index, (verb, which, patient) in enumerate(steps):
                history.append((env.now, verb))
                if verb in ("spawn", "call"):
                    child = env.process(process(steps[index + 1 :][:3], item))
                    yield child if verb == "call" else env.timeout(which)
                    continue
                if verb == "wait":
                    yield env.timeout(1)
                    continue
                with {
                    "put": lambda s, item=item: s.put(item or object()),
                    "get": lambda s: s.get(),
                    "use": lambda _: desk.request(),
                    "fill": lambda _: tank.put(2),
                    "draw": lambda _: tank.get(1),
                }[verb](stores[which]) as event:
                    yield event if patient else event | env.timeout(1)
                    item = event.value if verb == "get" and event.triggered else item

        for steps in programs:
            env.process(process(steps))
        for time in range(6):
            env.run(until=time + 0.5)
            sizes.append([len(store.items) for store in stores])
        env.run(until=6)
        return history, sizes

    with desim.trace() as t:
        history, sizes = run()
    assert (history, sizes) == run()
    assert len(t.log) == t.stations["requests"].sum()
    assert all(count > 0 for count in flows(t).values()) and not t.unfinished < 0
    for name, size in zip(t.stations.index, zip(*sizes, strict=True), strict=False):
        if t.graph.nodes[name]["discipline"] != "pool":
            assert row(t, name, "mean_queue") == pytest.approx([sum(size) / 6])


@pytest.mark.parametrize("kind", ["store", "resource"])
def test_a_change_by_hand_is_seen_when_it_is_made(kind):
    def closing():
        yield env.timeout(4)
        line.items.clear() if kind == "store" else line.queue.clear()

    with desim.trace() as t:
        env = simpy.Environment()
        line = simpy.Store(env) if kind == "store" else simpy.Resource(env)
        for _ in range(3 if kind == "store" else 4):
            line.put(1) if kind == "store" else line.request()
        env.process(closing())
        env.run(until=10)
    assert row(t, "line", "reneged", "mean_queue") == [3, 3 * 4 / 10]


@pytest.mark.parametrize(
    "edit",
    [
        "jobs = line.items; jobs.clear()",
        "empty(line.items)",
        "del line.items[:]",
    ],
)
def test_so_is_one_that_is_made_under_another_name(tmp_path, edit):
    main = f"""
import simpy
env = simpy.Environment()
line, empty = simpy.Store(env), list.clear
def day():
    yield line.put(1)
    yield env.timeout(4)
    {edit}
env.process(day())
env.run(10)
"""
    assert once(desim.wrap(write(tmp_path, main)))["line.queue"] == 0.4


def test_a_worker_that_only_takes_items_holds_none_and_they_have_left():
    def drain():
        env = simpy.Environment()
        shelf = simpy.Store(env)

        def maker():
            for _ in range(20):
                yield env.timeout(2)
                shelf.put({})

        def sink():
            while True:
                yield shelf.get()

        env.process(maker()), env.process(sink())
        env.run()

    found = desim.Simulator(workers=1).sample(desim.observe(desim.wrap(drain)), 1)
    names = "shelf.hold", "stay", "arrivals", "unfinished"
    assert [found[name][0] for name in names] == [0, 0, 20, 0]


def test_one_item_that_is_put_in_several_stores_is_not_several_arrivals():
    env = simpy.Environment()
    pipes = [simpy.Store(env), simpy.Store(env)]

    def sender():
        for number in range(5):
            yield env.timeout(2)
            packet = {"number": number}
            for pipe in pipes:
                pipe.put(packet)

    def listener(pipe):
        while True:
            yield pipe.get()
            yield env.timeout(1)

    with desim.trace() as t:
        for process in (sender(), *map(listener, pipes)):
            env.process(process)
        env.run()
    assert math.isnan(t.entities) and "several Stores" in str(t.report)


def test_an_item_that_a_helper_gives_back_is_a_server():
    def takeoff(runway):
        yield env.timeout(1)
        runways.put(runway)

    def mission():
        while True:
            for _ in range(2):
                env.process(takeoff((yield runways.get())))
            yield env.timeout(9)

    with desim.trace() as t:
        env = simpy.Environment()
        runways = simpy.Store(env, 1)
        runways.items.append(object())
        env.process(mission())
        env.run(100)
    assert t.stations.utilization["runways"] == pytest.approx(0.2)
