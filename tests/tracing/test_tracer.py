import concurrent.futures
import gc
import tracemalloc
import weakref
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing.pool import Pool, ThreadPool

import pandas as pd
import pytest
import simpy
from simpy.resources.base import BaseResource, Get, Put

import desim
from benchmarks.cases import foreign
from desim.tracing import EmptyTraceWarning, EventLimitError, UnfinishedWarning
from tests.tracing.shops import row, single_server, use


def simpy_as_it_is():
    classes = (simpy.Environment, simpy.Process, simpy.Resource, BaseResource, Put, Get)
    return [dict(vars(each)) for each in classes]


def test_simpy_is_left_as_it_was_even_after_an_exception():
    before = simpy_as_it_is()
    with pytest.raises(KeyError), desim.trace() as t:
        env = simpy.Environment()
        desk = simpy.Resource(env)
        customer = env.process(use(env, desk, 5))
        env.run(until=2)
        raise KeyError
    assert simpy_as_it_is() == before
    assert customer.callbacks == []
    env.run()
    assert (t.end, *row(t, "desk", "in_service")) == (2, 1)


def test_environments_are_kept_apart_and_unused_ones_left_out():
    with desim.trace() as t:
        first, second, _ = (simpy.Environment() for _ in range(3))
        a, b = simpy.Resource(first), simpy.Resource(second)
        first.process(use(first, a, 1))
        second.process(use(second, b, 3))
        for until in (2, 4):
            first.run(until)
            second.run(until)
    found = [run.stations["utilization"].to_dict() for run in t.runs]
    assert found == [{"a": 0.25}, {"b": 0.75}]
    assert (t.report["run"], t.report["station"]) == ([0, 1], ["a", "b"])
    for member in ("stations", "graph", "log", "end"):
        with pytest.raises(ValueError, match=r"2 Environments.*t\.runs\[0\]"):
            getattr(t, member)


def test_traces_nest_and_can_be_read_midway():
    with desim.trace() as outer:
        with desim.trace() as inner:
            single_server(50)
        midway = outer.log
        single_server(20)
    pd.testing.assert_frame_equal(inner.log, midway)
    pd.testing.assert_frame_equal(inner.stations, outer.runs[0].stations)
    assert outer.runs[1].end == 20


def test_threads_see_only_their_own_runs():
    def traced(until):
        with desim.trace() as t:
            single_server(until)
        return [run.end for run in t.runs], len(t.log)

    before, lengths = simpy_as_it_is(), [900, 300, 700, 100, 800, 500]
    with concurrent.futures.ThreadPoolExecutor(3) as pool:
        assert list(pool.map(traced, lengths)) == [traced(n) for n in lengths]
    assert simpy_as_it_is() == before


def test_a_model_that_never_ends_is_stopped():
    with pytest.raises(EventLimitError, match=r"1,000 events.*max_events"):  # noqa: SIM117
        with desim.trace(max_events=1000) as t:
            single_server(None)
    assert 150 < t.entities < 200  # a customer is six events


def test_stepping_by_hand_takes_one_event_at_a_time():
    with desim.trace():
        env = simpy.Environment()
        env.process(use(env, simpy.Resource(env), 5))
        env.step()
        assert env.now == 0


def test_no_resource_and_no_run_are_said():
    with pytest.warns(EmptyTraceWarning, match="no Resource"), desim.trace() as t:
        simpy.Environment().run(until=1)
    assert t.stations.empty and t.log.empty
    with pytest.warns(EmptyTraceWarning, match="no SimPy"), desim.trace() as t:
        pass
    assert t.runs == [] and not t.graph.edges


@pytest.mark.parametrize(
    "options", [{"warm_up": -1}, {"warm_up": "1"}, {"max_events": 0}]
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        desim.trace(**options)


def test_without_the_log_memory_does_not_grow():
    def peak(until):
        tracemalloc.start()
        with desim.trace(log=False) as t:
            single_server(until)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size, t

    peak(10)
    (short, _), (long, t) = peak(300), peak(3000)
    assert long - short < 20_000  # a log would take 300,000 bytes
    with pytest.raises(ValueError, match="log=True"):
        _ = t.log


def test_a_finished_trace_lets_the_model_go():
    with desim.trace() as t:
        env = simpy.Environment()
        env.process(use(env, simpy.Resource(env), 5))
        env.run()
    watched = weakref.ref(env)
    env = None
    locals()  # the search for names left a snapshot of this frame's variables
    gc.collect()
    assert watched() is None and t.entities == 1


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_the_log_is_saved(tmp_path, suffix):
    with desim.trace() as t:
        single_server(30)
    t.save_log(tmp_path / f"log.{suffix}")
    saved = getattr(pd, f"read_{suffix}")(tmp_path / f"log.{suffix}")
    assert list(saved) == ["entity", "station", "requested", "started", "ended"]
    pd.testing.assert_frame_equal(saved, t.log)


def test_treat_sim_has_its_own_waits():
    pytest.importorskip("treat_sim")
    with pytest.warns(UnfinishedWarning, match="'trauma'"), desim.trace() as t:
        own = foreign.treatment_centre(n_trauma=1)
    assert own == foreign.treatment_centre(n_trauma=1)
    assert set(t.graph.edges) == foreign.TREATMENT_ROUTES
    waits = {name: own[output] for name, output in foreign.TREATMENT_WAITS.items()}
    assert t.stations["mean_wait"].to_dict() == pytest.approx(waits)
    assert t.entities - t.unfinished == own["09_throughput"]


@pytest.mark.parametrize(
    ("package", "model", "routes"),
    [
        ("ns", foreign.packet_network, foreign.PACKET_ROUTES),
        ("factorysimpy", foreign.factory, foreign.FACTORY_ROUTES),
    ],
)
def test_libraries_with_stores_of_their_own(package, model, routes):
    pytest.importorskip(package)
    with desim.trace() as t:
        result = model(100)
    assert result == model(100)
    assert set(t.graph.edges) == routes


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize(
    "kind", [Pool, ThreadPool, ProcessPoolExecutor, ThreadPoolExecutor]
)
def test_a_pool_that_was_started_before_the_trace_is_noticed(kind):
    with kind(1) as pool:
        list(pool.map(abs, [1]))
        with pytest.warns(desim.tracing.UnseenRunsWarning), desim.trace():
            single_server(5)
            list(pool.map(single_server, [5]))
