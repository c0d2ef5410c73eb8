"""Workers whose waits are out of their loop's sight: elsewhere, or without a source."""

import math
import runpy

import pytest
import simpy

import desim
from tests.tracing.shops import feed, flows, row

POLLING = """
def next_job(env, jobs):
    while not ready(jobs):
        yield from nap(env)
    return (yield jobs.get())

def nap(env):
    yield env.timeout(0.5)

def ready(jobs):
    return bool(jobs.items)
"""


def traced_worker(next_job, as_process):
    """A job comes every 5 and takes 2, so the worker is busy for 8 of the 20."""

    def worker():
        while True:
            yield from next_job(env, jobs)
            yield env.timeout(2)

    def manager():
        while True:
            yield env.process(next_job(env, jobs))
            yield env.timeout(2)

    with desim.trace() as t:
        env = simpy.Environment()
        jobs = simpy.Store(env)
        feed(env, jobs, 4, gap=5)
        env.process(manager() if as_process else worker())
        env.run(until=20)
    return t


@pytest.mark.parametrize("as_process", [False, True])
def test_polling_in_another_file_or_process_is_no_work(tmp_path, as_process):
    (path := tmp_path / "polling.py").write_text(POLLING)
    t = traced_worker(runpy.run_path(path)["next_job"], as_process)
    assert t.workers["busy"].drop("producer").item() == pytest.approx(8 / 20)
    assert flows(t) == {"source>jobs": 4, "jobs>sink": 4}
    assert row(t, "jobs", "served", "mean_hold") == [4, 2]


@pytest.mark.parametrize("as_process", [False, True])
def test_polling_that_has_no_source_shows_in_what_the_worker_does(as_process):
    exec(POLLING.strip(), variables := {})
    t = traced_worker(variables["next_job"], as_process)
    assert t.workers[["busy", "starved"]].drop("producer").isna().all(axis=None)
    assert not row(t, "jobs", "mean_hold")[0] > 2


@pytest.mark.filterwarnings("ignore::desim.tracing.UnfinishedWarning")
@pytest.mark.parametrize("gap", [0.25, 1, 2, 7])
def test_work_in_several_steps_is_no_polling(gap):
    def worker():
        while True:
            yield jobs.get()
            for _ in range(3):
                yield env.timeout(1)

    with desim.trace() as t:
        env = simpy.Environment()
        jobs = simpy.Store(env)
        feed(env, jobs, 200, gap=gap)
        env.process(worker())
        env.run(until=42)
    assert t.workers.loc["worker", "busy"] == pytest.approx(min(1, 3 / gap))
    assert row(t, "jobs", "mean_hold") == [3]


def test_a_loop_of_travel_before_a_get_is_not_taken_for_polling():
    def drone():
        while True:
            distance = 3
            while distance:
                yield env.timeout(1)
                distance -= 1
            yield jobs.get()

    with desim.trace() as t:
        env = simpy.Environment()
        jobs = simpy.Store(env)
        feed(env, jobs, 5, gap=10)
        env.process(drone())
        env.run(until=50)
    assert math.isnan(t.workers.loc["drone", "busy"])


@pytest.mark.parametrize("has_limit", [False, True])
def test_a_wait_for_a_signal_is_no_work(has_limit):
    def worker():
        while True:
            yield jobs.get()
            signal = env.event()
            env.timeout(3).callbacks.append(lambda _, signal=signal: signal.succeed())
            yield signal | env.timeout(9) if has_limit else signal
            yield env.timeout(1)

    with desim.trace() as t:
        env = simpy.Environment()
        jobs = simpy.Store(env)
        feed(env, jobs, 4, gap=5)
        env.process(worker())
        env.run(until=20)
    shares = t.workers.loc["worker", ["busy", "waiting"]].tolist()
    assert shares == pytest.approx(
        [math.nan] * 2 if has_limit else [0.2, 0.6], nan_ok=True
    )


def test_polling_for_room_is_no_work():
    def maker():
        while True:
            yield env.timeout(1)
            while len(shelf.items) > 1:
                yield env.timeout(0.5)
            yield shelf.put(object())

    with desim.trace() as t:
        env = simpy.Environment()
        shelf = simpy.Store(env)
        env.process(maker())
        env.run(until=20)
    assert t.workers.loc["maker", ["busy", "blocked"]].isna().all()


def test_a_model_goes_on_as_before_once_the_trace_has_ended():
    def worker():
        while True:
            done.append((yield jobs.get()))

    env, done = simpy.Environment(), []
    jobs = simpy.Store(env)
    feed(env, jobs, 4, gap=5)
    process = env.process(worker())
    with desim.trace(), desim.trace():
        env.run(until=7)
    env.run()
    assert len(done) == 4 and "_resume" not in vars(process)


def test_a_line_in_step_has_known_shares_and_a_loop_that_ticks_when_idle_has_none():
    env = simpy.Environment()
    first, second = simpy.Store(env), simpy.Store(env)

    def source():
        yield env.timeout(4)
        while True:
            yield env.timeout(1)
            yield first.put({})

    def stage():
        while True:
            job = yield first.get()
            yield env.timeout(1)
            yield second.put(job)

    def arbiter():
        while True:
            for store in [second]:
                if store.items:
                    yield store.get()
                    break
            yield env.timeout(1)

    with desim.trace() as t:
        for process in (source, stage, arbiter):
            env.process(process())
        env.run(100)
    assert t.workers.busy["stage"] == 0.95
    assert not t.workers.busy["arbiter"] > 0.95
