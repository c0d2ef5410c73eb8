import functools
import random
import time
from pathlib import Path

import numpy as np
import pytest
from numpy.random import RandomState, default_rng
from scipy import stats

import desim
from desim.running import identity
from tests.running.models import draws

WAITS, CALLS = [], []


@pytest.fixture(autouse=True)
def empty_lists():
    WAITS.clear()
    CALLS.clear()


class Ward(desim.Model):
    summary: object = np.mean
    empties: bool = False

    def run(self, env, streams):
        CALLS.append(streams.replication)
        if self.empties:
            WAITS.clear()
        WAITS.append(streams["x"].random())
        return {"wait": self.summary(WAITS), "x": WAITS[-1]}


@pytest.mark.parametrize(("summary", "n"), [(np.mean, 2), (list, 3), (min, 100)])
def test_a_list_that_is_never_emptied_is_refused(summary, n):
    sim = desim.Simulator(workers=1)
    for _ in range(2):
        WAITS.clear()
        with pytest.raises(ValueError, match=r"depend on one another.*'wait'"):
            sim.sample(Ward(summary=summary), n, seed=1)
    assert sim.partial["x"].tolist() == draws(1, n)
    fresh = sim.sample(Ward(empties=True), n, seed=1)
    assert fresh["wait"].tolist() == draws(1, n)


def test_it_is_refused_on_workers_too(elsewhere):
    with pytest.raises(ValueError, match="depend on one another"):
        elsewhere.sample([Ward(), Ward(summary=sum)], 20, seed=1)


def test_a_search_stops_and_does_not_take_it_for_a_failed_design():
    space = desim.Space(
        lambda k: Ward(summary=[np.mean, sum][k]), k=desim.Integer(0, 1)
    )
    with pytest.raises(ValueError, match=r"^the runs of Ward"):
        desim.minimize("wait", space, desim.Simulator(workers=1), budget=100, seed=1)


def test_an_estimate_of_another_output_stands():
    sim = desim.Simulator(workers=1)
    found = sim.estimate(Ward(), "x", n=50, seed=1)
    assert found.value == pytest.approx(np.mean(draws(1, 50)))
    with pytest.raises(ValueError, match="depend on one another"):
        sim.estimate(Ward(), "wait", n=10, seed=1)


def test_a_file_that_is_never_emptied_is_refused(tmp_path):
    class Logged(desim.Model):
        def run(self, env, streams):
            with open(tmp_path / "waits.txt", "a") as file:
                print(streams["x"].random(), file=file)
            lines = Path(tmp_path / "waits.txt").read_text().split()
            return {"wait": np.mean(list(map(float, lines)))}

    with pytest.raises(ValueError, match="depend on one another"):
        desim.Simulator(workers=1).sample(Logged(), 5, seed=1)


@pytest.mark.parametrize("rounded", [False, True])
def test_a_timing_is_not_taken_for_leftover_state(rounded, monkeypatch):
    class Timed(desim.Model):
        def run(self, env, streams):
            began = time.perf_counter()
            time.sleep(0 if CALLS else 0.1)  # as a first import would
            CALLS.append(1)
            tenths = (time.perf_counter() - began) * 10
            return {"x": streams["x"].random(), "t": int(tenths) if rounded else tenths}

    monkeypatch.setattr(identity, "CLOCK_DELAY", 0.1)
    samples = desim.Simulator(workers=1).sample(Timed(), 3, seed=1)
    assert samples["x"].tolist() == draws(1, 3)


def test_the_check_costs_one_run_in_a_hundred():
    sim = desim.Simulator(workers=1)
    sim.sample(Ward(empties=True), 100, seed=1)
    assert [*range(100), 0] == CALLS
    for seed in range(100):
        sim.sample(Ward(empties=True), 5, seed=seed)
    assert (sim.simulated, len(CALLS)) == (600, 606)


class Seeded(desim.Model):
    draw: object

    def run(self, env, streams):
        return self.draw(streams)


def seeding_random(streams):
    random.seed(42)
    return random.random()


def seeding_numpy_beside_streams(streams):
    np.random.seed(seed=42)
    return np.random.random() + streams["x"].random()


@pytest.mark.parametrize(
    "draw",
    [
        seeding_random,
        seeding_numpy_beside_streams,
        lambda streams: np.random.default_rng(42).poisson(5000),
        lambda streams: RandomState(42).random(),
        lambda streams: np.random.Generator(np.random.PCG64(42)).random(),
        lambda streams: random.Random(42).random() + np.random.random(),
        lambda streams: {"x": random.Random(42).random(), "y": streams["x"].random()},
        lambda streams: default_rng(42).exponential(5) + streams["x"].exponential(1),
        lambda streams: stats.expon.rvs(random_state=42) + streams["x"].random(),
    ],
)
def test_a_fixed_seed_is_refused_by_name(draw):
    with pytest.raises(ValueError, match=r"every replication .* \S+\(42\)"):
        model = Seeded(draw=draw)
        output = next(iter(desim.Simulator().sample(model, 1)))
        desim.Simulator(workers=1).estimate(model, output, n=3)


def seeding_from_the_streams(streams):
    random.seed(int(streams["seed"].integers(2**31)))
    return random.random()


def seeding_each_customer(streams):
    seeds = streams["seeds"].integers(100, size=50)  # any two runs share many
    return sum(default_rng(seed).random() for seed in seeds)


def seeding_with_a_spawn_key(streams):
    seed = np.random.SeedSequence(streams.seed, spawn_key=[streams.replication])
    return default_rng(seed).random()


@functools.cache
def layout():
    return default_rng(0).random()


def seeding_to_no_effect(streams):
    np.random.seed(42)
    return streams["x"].random()


@pytest.mark.parametrize(
    "draw",
    [
        seeding_from_the_streams,
        seeding_to_no_effect,
        lambda streams: 2**0.5,
        lambda streams: layout() * streams["x"].random(),
        seeding_each_customer,
        seeding_with_a_spawn_key,
        lambda streams: desim.Streams(7)["x"].random() + streams["x"].random(),
    ],
    ids=["derived", "unused", "formula", "layout", "customers", "spawn key", "desim"],
)
def test_other_seeds_are_left_alone(draw):
    samples = desim.Simulator(workers=1).sample(Seeded(draw=draw), 5, seed=1)
    assert samples["value"].tolist() == [draw(desim.Streams(1, r)) for r in range(5)]


def test_a_store_does_not_get_refused_runs_past_the_checks(tmp_path):
    for model in [Ward(), Seeded(draw=seeding_numpy_beside_streams)] * 2:
        WAITS.clear()
        CALLS.clear()
        with pytest.raises(ValueError, match=r"one another|every replication"):
            desim.Simulator(workers=1, store=tmp_path).sample(model, 10, seed=1)


def test_wrapped_code_that_never_varies_gets_a_warning():
    with pytest.warns(desim.IdenticalRunsWarning, match="seed_argument"):
        desim.Simulator().sample(desim.wrap(lambda: 0.5), 2)
