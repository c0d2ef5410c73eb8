"""The parts that a swap could take. Time is counted in yields, so that no test is timed."""

import itertools

import pytest
import simpy

import desim
from desim.substitution.parts import SmallGainWarning
from tests.tracing.shops import every, use


@pytest.fixture(autouse=True)
def one_tick_a_yield(monkeypatch):
    monkeypatch.setattr("time.thread_time", itertools.count().__next__)


def works(stages=20, shares=False):
    env = simpy.Environment()
    machines, crane = (
        [simpy.Resource(env) for _ in range(stages)],
        simpy.FilterStore(env),
    )
    crane.put("hook")

    def lift():
        hook = yield crane.get()
        yield env.timeout(0.1)
        crane.put(hook)

    def line():
        for machine in machines:
            with machine.request() as turn:
                yield turn
                yield env.timeout(1)
        if shares:
            yield from lift()

    def order():
        yield env.process(line())
        if shares:
            yield from lift()

    every(env, 2, 10, order)
    env.run()
    return env.now


def test_a_part_has_its_passages_visits_and_share():
    table = desim.parts(desim.wrap(works))
    line = table.loc["works.line"]
    assert (line.passages, line.visits, line.blocked_by) == (10, 20, "")
    # Of each order's 44 steps, 41 are in the line. A stand-in would take 4.
    assert line.share == pytest.approx(41 / 44, abs=0.02)
    assert line.best_gain == pytest.approx(44 / 7, rel=0.15)
    assert table.index[0] == "works.order"


def test_what_blocks_a_part_is_named():
    table = desim.parts(desim.wrap(works, shares=True))
    assert "'crane'" in table.blocked_by["works.line"]
    assert table.blocked_by["works.order"] == ""


def test_one_visit_an_entity_gains_nothing_and_the_faster_way_is_named():
    def shop():
        env = simpy.Environment()
        till = simpy.Resource(env)
        every(env, 2, 10, lambda: use(env, till, 1))
        env.run()

    with pytest.warns(
        SmallGainWarning, match="visits average 1 a passage.*desim.extract"
    ):
        table = desim.parts(desim.wrap(shop))
    assert table.best_gain.max() < 1.2


@pytest.mark.filterwarnings("ignore::desim.substitution.parts.SmallGainWarning")
def test_a_process_that_loops_for_the_whole_run_is_counted_in_turns():
    def quarry():
        env = simpy.Environment()
        shovel = simpy.Resource(env)

        def truck():
            while env.now < 1000:
                yield from use(env, shovel, 2)

        env.process(truck())
        env.run(until=99)

    table = desim.parts(desim.wrap(quarry))
    truck = table[table.index.str.endswith("quarry.truck")].iloc[0]
    assert (truck.turn, truck.passages, truck.visits) == (True, 50, 1)


def test_a_line_of_stores_is_one_part_up_to_where_another_flow_joins():
    def line():
        env = simpy.Environment()
        racks = [simpy.Store(env) for _ in range(12)]

        def machine(before, after):
            while True:
                job = yield before.get()
                yield env.timeout(1)
                yield after.put(job)

        def feed(rack):
            for job in range(20):
                yield rack.put([job])
                yield env.timeout(3)

        for pair in itertools.pairwise(racks):
            env.process(machine(*pair))
        env.process(feed(racks[0])), env.process(feed(racks[10]))
        env.run()

    best = desim.parts(desim.wrap(line)).iloc[0]
    assert (best.enter, best.leave, best.blocked_by) == ("racks[0]", "racks[10]", "")
    assert (best.passages, best.visits) == (20, pytest.approx(10, abs=0.6))
