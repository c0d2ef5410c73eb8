"""Recording, seams, reports, files and workers."""

import concurrent.futures
import functools
import pickle
import subprocess
import sys

import numpy as np
import pytest
import simpy

import desim
import surrogate
from tests.standin.models import Clinic, assert_same_runs, means, swap
from tests.standin.test_behaviour import called_away, shop

SHORT = Clinic(hours=100)


def test_recording_leaves_the_run_and_simpy_as_they_were():
    before = (
        Clinic.treat.__code__,
        dict(vars(simpy.Process)),
        dict(vars(simpy.Resource)),
    )
    passages = desim.record(SHORT, Clinic.treat, n=1, seed=1)
    plain = SHORT.run(simpy.Environment(), passages._recording.runs[0].streams)
    assert np.nanmean(passages.stays) == pytest.approx(plain["stay"])
    assert len(passages) - passages.censored == plain["served"]
    assert passages.to_frame()["stay"].count() == plain["served"]
    swap(SHORT, Clinic.treat, 1).run(simpy.Environment(), desim.Streams(1))
    assert before == (Clinic.treat.__code__, vars(simpy.Process), vars(simpy.Resource))


def test_record_varies_the_rate_of_arrivals():
    passages = desim.record(
        Clinic(hours=500), Clinic.treat, n=2, seed=1, loads=[0.5, 1.4]
    )
    counts = passages.to_frame().groupby("load").size()
    assert {len(each.shape) for each in passages._recording if each.whole} == {6}
    assert counts[0.5] == pytest.approx(250, abs=4 * 250**0.5)
    assert counts[1.4] == pytest.approx(700, abs=4 * 700**0.5)


def logged(function):
    @functools.wraps(function)
    def wrapper(*args, **kwargs):
        return function(*args, **kwargs)

    return wrapper


class Base:
    def wait(self, env, time):
        yield env.timeout(time)


class Odd(Base):
    @logged
    def wait(self, env, /, *times, more=1.0, **named):
        yield from super().wait(env, sum(times) + more + named["extra"])
        return {"times": len(times), "ok": True}


def odd():
    env, wait, results = simpy.Environment(), Odd().wait, []

    def caller():
        for _ in range(40):
            results.append((yield from wait(env, 1, 2, extra=0.5)))

    env.run(env.process(caller()))
    assert results == [{"times": 2, "ok": True}] * 40
    return env.now


@pytest.mark.parametrize("target", [Odd.wait, "Odd.wait", Odd().wait])
def test_any_signature_alias_or_decorator_is_a_seam(target):
    assert means(swap(desim.wrap(odd), target, 1), 1)["value"] == 40 * 4.5


SCRIPT = """
import random, simpy
random.seed(42)
PUMPS = 2
def fill(env, pumps):
    with pumps.request() as turn:
        yield turn
        yield env.timeout(1.5)
def car(env, pumps, till):
    yield env.process(fill(env, pumps))
    with till.request() as turn:
        yield turn
        yield env.timeout(0.7)
def arrive(env, pumps, till):
    while True:
        yield env.timeout(random.expovariate(1))
        env.process(car(env, pumps, till))
env = simpy.Environment()
pumps, till = simpy.Resource(env, PUMPS), simpy.Resource(env)
env.process(arrive(env, pumps, till))
env.run(until=100)
"""


def test_a_script_is_swapped_without_editing_it(tmp_path):
    (tmp_path / "station.py").write_text(SCRIPT)
    model = desim.wrap(str(tmp_path / "station.py"))
    assert_same_runs(model, swap(model, "fill", 1))
    fast = desim.observe(swap(model, "fill", 1, outputs=["till.wait"]))
    assert means(fast, 2)["pumps.wait"] == pytest.approx(means(model, 2)["pumps.wait"])


def test_the_numbers_are_the_same_on_workers_threads_and_copies(clinic):
    fast = desim.substitute(SHORT, Clinic.treat, clinic[0])
    alone = desim.Simulator(workers=1).sample(fast, 6, seed=1)["stay"]
    assert len(set(alone)) == 6
    copy = pickle.loads(pickle.dumps(fast))
    with concurrent.futures.ThreadPoolExecutor(3) as threads:
        for simulator in (
            desim.Simulator(workers=2),
            desim.Simulator(executor=threads),
        ):
            np.testing.assert_array_equal(
                simulator.sample(copy, 6, seed=1)["stay"], alone
            )
    assert fast.params == SHORT.params
    assert fast.replace(gap=1.0) == fast


def test_the_report_and_the_file(tmp_path):
    passages = desim.record(Clinic(hours=300), Clinic.treat, n=4, seed=1)
    stand_in = surrogate.StandIn.fit(passages, seed=0)
    table = stand_in.report.to_frame().set_index(["measure", "load"])
    assert table.loc["throughput", "original"].is_monotonic_increasing
    assert (table.loc["output served", "error"].abs() < 0.03).all()
    assert {"0.9 quantile", "autocorrelation"} < set(stand_in.report["measure"])
    assert stand_in.report.ceiling >= stand_in.report.speed_up > 0
    axes = stand_in.report.plot()
    assert len(axes.get_legend().texts) == 4
    pytest.importorskip("matplotlib.pyplot").close(axes.figure)

    stand_in.save(tmp_path / "treat.desim")
    loaded = surrogate.load(tmp_path / "treat.desim")
    assert repr(loaded.report) == repr(stand_in.report)
    both = [desim.substitute(SHORT, Clinic.treat, s) for s in (stand_in, loaded)]
    assert means(both[0], 2) == means(both[1], 2)
    code = (
        "import sys, simpy, desim, surrogate\n"
        "env = simpy.Environment()\n"
        "visit = surrogate.load(sys.argv[1]).attach(env, desim.Streams(1))\n"
        "env.run(env.process(visit()))\n"
        "assert env.now > 0 and 'torch' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code, tmp_path / "treat.desim"], check=True)


@pytest.mark.parametrize(
    ("model", "target"),
    [
        (desim.wrap(shop), "Shop.turn"),
        (desim.wrap(called_away, handler="returns"), "called_away.bank"),
    ],
)
def test_a_file_keeps_rules_enums_and_reactions(model, target, tmp_path):
    stand_in = surrogate.StandIn.fit(desim.record(model, target, n=1, seed=1), seed=0)
    stand_in._recording = None  # so that saving runs no report
    stand_in.save(tmp_path / "part.desim")
    loaded = surrogate.load(tmp_path / "part.desim")
    both = [desim.substitute(model, target, each) for each in (stand_in, loaded)]
    assert means(both[0], 1) == means(both[1], 1)


class ByHand(desim.Model):
    stand_in: surrogate.StandIn
    visits: int = 1600

    def run(self, env, streams):
        visit = self.stand_in.attach(env, streams)

        def patient():
            for _ in range(self.visits):
                yield from visit()

        env.run(env.process(patient()))
        return {"stay": env.now / self.visits}


@pytest.mark.filterwarnings("ignore::surrogate.ExtrapolationWarning")
def test_by_hand_its_records_widen_the_intervals_also_from_a_store(clinic, tmp_path):
    stand_in, passages = clinic
    for simulated in (20, 0):
        simulator = desim.Simulator(workers=1, store=tmp_path)
        samples = simulator.sample(ByHand(stand_in=stand_in), 20, seed=0)
        assert simulator.simulated == simulated and samples.outputs == ["stay"]
        plain = desim.Samples(desim.Model(), {"stay": samples["stay"]})
        own, other = (desim.Mean("stay").of(s).half_width for s in (samples, plain))
        assert own / other == pytest.approx(
            (1 + 20 * 1600 / len(passages)) ** 0.5, 0.03
        )


def test_attachments_do_not_share_their_numbers(clinic):
    env, streams, ends = simpy.Environment(), desim.Streams(1), []
    for _ in range(2):
        visit = clinic[0].attach(env, streams)
        env.process(visit()).callbacks.append(lambda _: ends.append(env.now))
    env.run()
    assert len(set(ends)) == 2
