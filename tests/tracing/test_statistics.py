import math

import numpy as np
import pandas as pd
import pytest
import simpy
from hypothesis import given
from hypothesis import strategies as st

import desim
from desim.tracing import EmptyTraceWarning, UnfinishedWarning
from tests.tracing.shops import row, single_server, use


def test_utilization_counts_only_the_time_after_the_warm_up():
    with desim.trace(warm_up=10) as t:
        env = simpy.Environment()
        desk = simpy.Resource(env)
        env.process(use(env, desk, 10, at=5))
        env.process(use(env, desk, 0, at=8))
        env.run(until=20)
    assert row(t, "desk", "utilization", "mean_queue", "requests") == [0.5, 0.5, 0]
    assert len(t.log) == 2


class Staffed(simpy.Resource):
    @property
    def capacity(self):
        return 1 if self._env.now < 5 else 4


@pytest.mark.parametrize("kind", [simpy.Resource, Staffed])
def test_utilization_is_of_the_staffed_hours_when_capacity_varies(kind):
    def shift():
        yield env.timeout(5)
        if kind is simpy.Resource:
            desk._capacity = 4

    with desim.trace() as t:
        env = simpy.Environment()
        desk = kind(env, 1)
        env.process(shift())
        env.process(use(env, desk, 8))
        env.run(until=10)
    assert row(t, "desk", "utilization", "capacity") == [8 / 25, 2.5]


def test_the_unfinished_are_counted_shown_and_warned_of():
    with pytest.warns(UnfinishedWarning, match="6 of 10 at 'desk'"), desim.trace() as t:
        env = simpy.Environment()
        desk = simpy.Resource(env)
        for _ in range(10):
            env.process(use(env, desk, 2))
        env.run(until=7)
    assert row(t, "desk", "requests", "served", "in_service", "waiting") == [
        10,
        3,
        1,
        6,
    ]
    assert row(t, "desk", "mean_wait", "mean_hold", "utilization") == [3, 2, 1]
    assert row(t, "desk", "mean_queue") == [(2 + 4 + 6 + 6 * 7) / 7]
    assert (t.entities, t.unfinished) == (10, 7)
    assert t.log[["started", "ended"]].isna().sum().tolist() == [6, 7]
    assert "mean_hold over those that finished" in " ".join(t.report.notes)


@pytest.mark.parametrize("leave", ["cancel", "by hand"])
def test_a_customer_who_gives_up_is_in_the_queue_but_not_in_the_wait(leave):
    def impatient():
        turn = desk.request()
        yield turn | env.timeout(3)
        turn.cancel() if leave == "cancel" else desk.queue.remove(turn)

    with desim.trace() as t:
        env = simpy.Environment()
        desk = simpy.Resource(env)
        env.process(use(env, desk, 5))
        env.process(impatient())
        env.process(use(env, desk, 1))
        env.run(until=10)
    assert row(t, "desk", "served", "reneged", "mean_wait", "mean_queue") == [
        2,
        1,
        2.5,
        0.8,
    ]
    gave_up = t.log[t.log["started"].isna()]
    assert gave_up["ended"].tolist() == [3]


def test_a_preempted_request_holds_until_it_is_put_out():
    def routine():
        with pytest.raises(simpy.Interrupt):
            yield from use(env, desk, 9, priority=1)

    with desim.trace() as t:
        env = simpy.Environment()
        desk = simpy.PreemptiveResource(env)
        env.process(routine())
        env.process(use(env, desk, 2, at=3, priority=0))
        env.run(until=10)
    assert row(t, "desk", "served", "preempted", "utilization") == [1, 1, 0.5]
    assert t.log["ended"].tolist() == [3, 5]


def test_a_subclass_and_a_release_by_another_process_are_seen():
    class Counted(simpy.PriorityResource):
        def request(self, *args, **kwargs):
            return super().request(*args, **kwargs)

    def leave(turn):
        yield env.timeout(4)
        bed.release(turn)

    def enter():
        turn = bed.request(priority=1)
        yield turn
        env.process(leave(turn))

    with desim.trace() as t:
        env = simpy.Environment()
        bed = Counted(env)
        env.process(enter())
        env.process(enter())
        env.run(until=10)
    assert row(t, "bed", "served", "mean_wait", "mean_hold") == [2, 2, 4]
    assert t.graph.edges["bed", "sink"]["flow"] == 2


def test_a_model_that_was_built_and_begun_before_the_block():
    env = simpy.Environment()
    desk = simpy.Resource(env)
    env.process(use(env, desk, 6))
    env.process(use(env, desk, 2))
    env.run(until=4)
    with desim.trace() as t:
        env.run(until=14)
    assert row(t, "desk", "served", "utilization", "mean_queue") == [2, 0.4, 0.2]


def test_a_run_until_infinity_ends_at_its_last_event():
    with desim.trace() as t:
        env = simpy.Environment(initial_time=100)
        desk = simpy.Resource(env)
        env.process(use(env, desk, 3, at=1))
        env.run(until=math.inf)
    assert (t.end, *row(t, "desk", "utilization")) == (104, 0.75)


def test_a_warm_up_that_outlasts_the_run_is_reported():
    with pytest.warns(EmptyTraceWarning, match="warm-up"), desim.trace(warm_up=50) as t:
        single_server(20)
    assert math.isnan(t.stations.loc["desk", "utilization"])


def test_an_mm1_queue_has_its_closed_form():
    with desim.trace(warm_up=20, log=False) as t:
        for seed in range(20):
            single_server(500, seed)
    columns = ["mean_wait", "mean_hold", "mean_queue", "utilization"]
    runs = pd.concat([run.stations[columns] for run in t.runs])
    assert len(runs) == 20
    assert (abs(runs.mean() - 0.5) < 4 * runs.sem()).all()


@pytest.mark.filterwarnings("ignore::desim.tracing.UnfinishedWarning")
@given(
    st.lists(st.tuples(*[st.integers(0, 9)] * 4), min_size=1, max_size=15),
    st.sampled_from([simpy.Resource, simpy.PriorityResource, simpy.PreemptiveResource]),
    st.integers(1, 3),
    st.integers(0, 8),
)
def test_time_averages_equal_those_of_looking_at_simpy(jobs, kind, servers, warm_up):
    def job(arrival, duration, patience, priority):
        yield env.timeout(arrival)
        options = {} if kind is simpy.Resource else {"priority": priority}
        try:
            with desk.request(**options) as turn:
                if turn in (yield turn | env.timeout(patience)):
                    yield env.timeout(duration)
        except simpy.Interrupt:
            pass

    seen = []
    with desim.trace(warm_up=warm_up) as t:
        env = simpy.Environment()
        desk = kind(env, servers)
        for each in jobs:
            env.process(job(*each))
        for time in range(12):  # all changes are at whole times
            env.run(until=time + 0.5)
            seen.append((len(desk.queue), desk.count / servers))
        env.run(until=12)
    expected = np.mean(seen[warm_up:], axis=0)
    assert row(t, "desk", "mean_queue", "utilization") == pytest.approx(expected)
    assert row(t, "desk", "requests") == [sum(job[0] >= warm_up for job in jobs)]
