"""Parts that depend on what their records cannot show."""

import collections
import io
import itertools
import random

import numpy as np
import pandas as pd
import pytest
import simpy
from scipy import stats

import desim
import surrogate
from desim.substitution import record
from desim.substitution.checking.paired_runs import PairedRuns
from tests.standin.models import means, source, swap

SIMULATOR = desim.Simulator(workers=1)


def fitted(model, target, n=4):
    return surrogate.StandIn.fit(desim.record(model, target, n, seed=1), seed=0)


class Sorter(desim.Model):
    """Its output is of the large parcels alone."""

    reader: str = "iterator"

    def sort(self, env, next_size):
        yield env.timeout(next_size() + random.uniform(0, 0.5))

    def run(self, env, streams):
        sizes, stays = streams["sizes"].uniform(0.46, 0.54, 100), []
        rows, table = itertools.count(), pd.Series(sizes)
        text, fixed = io.StringIO("\n".join(map(str, sizes))), random.Random(1)
        next_size = {
            "iterator": iter(sizes).__next__,
            "file": lambda: float(text.readline()),
            "series": lambda: table[next(rows)],
            "one a run": lambda: float(sizes[0]),
            "fixed seed": lambda: fixed.uniform(0.46, 0.54),
            "stream": lambda: streams["other"].uniform(0.46, 0.54),
            "scipy": stats.uniform(0.46, 0.08).rvs,
        }[self.reader]

        def parcel(number):
            came = env.now
            yield from self.sort(env, next_size)
            stays.extend([env.now - came] * bool(sizes[number] > 0.5))

        for number in range(len(sizes)):
            env.process(parcel(number))
        env.run()
        return {"stay": np.mean(stays)}


@pytest.mark.parametrize(
    "reader", ["iterator", "file", "series", "one a run", "fixed seed"]
)
def test_a_replay_of_a_part_that_reads_data_is_not_exact(reader):
    assert not swap(Sorter(reader=reader), Sorter.sort, 3, tolerance=1)._is_exact


@pytest.mark.parametrize("reader", ["stream", "scipy"])
def test_one_that_only_draws_is(reader):
    assert swap(Sorter(reader=reader), Sorter.sort, 3)._is_exact


def test_the_interval_holds_a_tie_too_weak_for_a_few_runs_to_show():
    stay = SIMULATOR.estimate(swap(Sorter(), Sorter.sort, 20), "stay", n=100, seed=1)
    assert stay.value < 0.76 and stay.low < 0.52 + 0.25 < stay.high


def till(seed=0):
    env, rng, takings = simpy.Environment(), np.random.default_rng(seed), []
    prices = rng.uniform(1, 9, 60)
    unpaid = iter(prices)

    def pay():
        yield env.timeout(1)
        takings.append(next(unpaid))

    for _ in prices:
        env.process(pay())
    env.run()
    return {"short": np.abs(prices - takings).mean() + 1, "all": sum(takings)}


def test_a_refusal_names_a_written_value_that_comes_from_data():
    with pytest.raises(ValueError, match=r"value of .*takings.* depends on something"):
        swap(desim.wrap(till), "till.pay", 3)


class Tool(desim.Model):
    """It slows by 8% after 200 jobs, which it tells in one of several ways."""

    hours: float = 100
    part: str = "by_own_list"

    def by_own_list(self, env, rng, number, done, log):
        yield env.timeout(rng.exponential(1.08 if len(done) > 200 else 1))
        done.append(1)

    def by_other_list(self, env, rng, number, done, log):
        yield env.timeout(rng.exponential(1.08 if len(log) > 200 else 1))

    def by_number(self, env, rng, number, done, log):
        yield env.timeout(rng.exponential(1.08 if number > 200 else 1))

    def never(self, env, rng, number, done, log):
        yield env.timeout(rng.exponential(1))
        done.append(number)

    def run(self, env, streams):
        stays, done, numbers = [], [], itertools.count()

        def job():
            came, part = env.now, getattr(self, self.part)
            yield from part(env, streams["work"], next(numbers), done, stays)
            stays.append(env.now - came)

        env.process(source(env, streams["arrivals"], 1.0, job))
        env.run(until=self.hours)
        return {"stay": np.mean(stays)}


@pytest.mark.parametrize("part", ["by_own_list", "by_other_list", "by_number", "never"])
def test_by_hand_a_run_may_be_longer_only_if_nothing_that_grows_decides(part):
    env, stand_in = simpy.Environment(), fitted(Tool(part=part), getattr(Tool, part))
    visit = stand_in.attach(env, desim.Streams(1))
    env.process(source(env, np.random.default_rng(0), 1.0, visit))
    if part == "never":
        env.run(until=400)
        return
    with (
        pytest.warns(surrogate.ExtrapolationWarning),
        pytest.raises(ValueError, match="past the end of its records"),
    ):
        env.run(until=400)


@pytest.mark.filterwarnings("ignore:.*past the end of its records")
def test_the_interval_of_a_longer_run_holds_a_late_threshold():
    longer = swap(Tool(), Tool.by_own_list, 40).replace(hours=1000)
    stay = SIMULATOR.estimate(longer, "stay", n=10, seed=1)
    assert stay.low < 0.2 * 1 + 0.8 * 1.08 < stay.high


JAMS = """
import json, pathlib, random, simpy
from scipy import stats
chance = json.loads(pathlib.Path({path!r}).read_text())
jams = stats.bernoulli(chance * 1.0)
def feed(env):
    yield env.timeout(random.random() + 30 * (random.random() < jams.args[0]))
def feeder(env):
    for _ in range(40):
        yield from feed(env)
env = simpy.Environment()
env.run(env.process(feeder(env)))
done = env.now
"""


@pytest.mark.parametrize("edit", ["nothing", "data", "code"])
def test_an_edit_to_a_chance_too_rare_for_a_repeat_is_noticed(tmp_path, edit):
    data, script = tmp_path / "chance.json", tmp_path / "jams.py"
    data.write_text("1e-6")
    script.write_text(text := JAMS.format(path=str(data)))
    stand_in = fitted(desim.wrap(script), "feed")
    stand_in._report = stand_in.compare(loads=[1], n=2, seed=0)
    stand_in.save(tmp_path / "feed.desim")
    data.write_text("2e-6" if edit == "data" else "1e-6")
    script.write_text(text.replace("* 1.0", "* 2.0") if edit == "code" else text)
    model, loaded = desim.wrap(script), surrogate.load(tmp_path / "feed.desim")
    assert desim.substitute(model, "feed", loaded)._is_exact == (edit == "nothing")
    if edit == "nothing":
        loaded.attach(simpy.Environment(), desim.Streams(1), model)
        return
    with pytest.raises(ValueError, match="has been edited since it was recorded"):
        loaded.attach(simpy.Environment(), desim.Streams(1), model)


def route(form="pairs", seed=0):
    env, rng, errors = simpy.Environment(), np.random.default_rng(seed), []

    def make(steps):
        for step in steps:
            yield env.timeout(step[1] if form == "pairs" else step)

    def job():
        came, times = env.now, rng.uniform(1, 2, 3).tolist()
        pairs = list(zip("abc", times, strict=True))
        yield from make(pairs if form == "pairs" else collections.deque(times))
        errors.append(abs(env.now - came - sum(times)))

    env.process(source(env, rng, 1.0, job))
    env.run(until=40)
    return {"right": np.mean(np.array(errors) < 1e-6), "jobs": len(errors)}


@pytest.mark.parametrize("form", ["pairs", "deque"])
def test_times_in_a_list_of_steps_are_each_entitys_own(form):
    assert means(swap(desim.wrap(route, form=form), "route.make", 3))["right"] == 1


def test_by_default_long_runs_are_recorded_fewer_times(monkeypatch):
    def runs(**options):
        passages = desim.record(Sorter(), Sorter.sort, seed=1, **options)
        return passages.to_frame()["run"].nunique()

    monkeypatch.setattr(record, "PASSAGES", 250)
    assert (runs(), runs(n=5)) == (3, 5)


def tills(seed=0):
    env, rng, peak = simpy.Environment(), np.random.default_rng(seed), [0]
    lanes = [simpy.Resource(env), simpy.Resource(env)]

    def shop():
        with lanes[rng.integers(2)].request() as turn:
            yield turn
            peak[0] = max(peak[0], sum(len(n.queue) + n.count for n in lanes))
            yield env.timeout(rng.uniform(0.5, 1.5))

    env.process(source(env, rng, 1.0, shop))
    env.run(until=100)
    return {"peak": peak[0]}


def test_the_most_that_were_at_several_stations_varies_as_the_originals():
    model = desim.wrap(tills)
    fast = swap(model, "tills.shop", 8)
    real, made = (SIMULATOR.sample(m, 100, seed=2)["peak"] for m in (model, fast))
    assert made.mean() == pytest.approx(real.mean(), abs=0.8)
    assert made.std() == pytest.approx(real.std(), rel=0.35)


def test_the_right_mean_with_the_wrong_spread_is_worth_few_runs():
    def worth(spread, seed):
        draws = np.random.default_rng(seed).normal(0, 1, (2, 60))
        real, made = 100 + draws[0], 100 + spread * draws[1]
        runs = PairedRuns(lambda n: {"x": real[n]}, lambda n: {"x": made[n]})
        return runs.compare(["x"], 0.1, 10, np.inf)["x"].runs

    alike, wide = (np.median([worth(s, seed) for seed in range(40)]) for s in (1, 4))
    assert wide < 1.5 and alike > 2.5
