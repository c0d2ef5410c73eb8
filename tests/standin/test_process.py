"""The D-GGMM as a process, in place of a part that no replay follows."""

import copy
import pickle
import subprocess
import sys

import numpy as np
import pytest
import simpy

import desim
import surrogate
from tests.standin.models import Bakery, Clinic, means, source


@pytest.fixture(scope="module")
def process(bakery_process):
    return bakery_process


@pytest.fixture(scope="module")
def fast(process):
    kept = ["stay", "served"]
    return desim.substitute(Bakery(hours=500), Bakery.bake, process, outputs=kept)


def test_auto_takes_the_network_and_says_why(process):
    assert process.method == "dggmm"
    report = process.compare(Bakery(hours=200), loads=[1], n=2, seed=0)
    assert "because the part" in report.notes[0] and "nats" in report.notes[1]


@pytest.mark.filterwarnings("ignore:.*in a pilot run")
@pytest.mark.parametrize("change", [{"gap": 3.0}, {"gap": 1.3}, {"cap": 6}])
def test_it_follows_the_load_and_a_cap_on_work(fast, change):
    """So small a fit is up to 7% off. The benchmarks hold a full one to its targets."""
    real, made = means(Bakery(hours=500, **change), 12), means(fast.replace(change), 24)
    assert made["stay"] == pytest.approx(real["stay"], rel=0.1)
    assert made["served"] == pytest.approx(real["served"], rel=0.1)


@pytest.mark.filterwarnings("ignore:.*in a pilot run")
def test_it_has_the_spread_of_stays_or_is_refused(process):
    fast = desim.substitute(Bakery(hours=300), Bakery.bake, process)
    real = means(Bakery(hours=300), 60)["spread"]
    made = desim.Simulator(workers=1).estimate(fast, "spread", n=100, seed=5)
    assert made.value == pytest.approx(real, rel=0.3) and made.low < real < made.high
    # Under a cap the bakery is nearly periodic, which takes more data.
    with pytest.raises(ValueError, match="'spread' is"):
        fast.replace(cap=6)


def test_the_time_scales_alone_would_not_do(process):
    idle = copy.deepcopy(process)
    idle._fitted.weights["last"][:] = 0
    idle._fitted.weights["last"][
        -1, 0
    ] = -20  # no batches, and one Weibull distribution
    with (
        pytest.warns(surrogate.ExtrapolationWarning, match="in a pilot run"),
        pytest.raises(ValueError, match="'spread' is"),
    ):
        desim.substitute(Bakery(gap=3, hours=300), Bakery.bake, idle)


def test_all_who_enter_leave_once_and_only_the_streams_decide_when(process):
    def exits(seed):
        env, left = simpy.Environment(), []
        visit = process.attach(env, desim.Streams(seed))

        def entity(number):
            yield env.timeout(1.2 * number)
            yield from visit()
            left.append((number, env.now))

        for number in range(300):
            env.process(entity(number))
        np.random.seed()
        env.run()
        return left

    first = exits(1)
    assert sorted(number for number, _ in first) == list(range(300))
    assert all(time > 1.2 * number for number, time in first)
    assert first == exits(1) != exits(2)


def test_an_interrupt_takes_one_entity_out_and_the_others_go_on(process):
    env, ends = simpy.Environment(), {}
    visit = process.attach(env, desim.Streams(1))

    def entity(name):
        try:
            yield from visit()
            ends[name] = "left"
        except simpy.Interrupt:
            ends[name] = env.now

    entities = [env.process(entity(name)) for name in "abc"]
    env.run(until=0.5)
    entities[1].interrupt()
    env.run()
    assert ends == {"a": "left", "b": 0.5, "c": "left"}


@pytest.mark.filterwarnings("ignore:.*in a pilot run")
def test_what_lies_outside_the_records_is_named(fast):
    with pytest.warns(
        surrogate.ExtrapolationWarning, match="'icer' has 2 servers, not 1"
    ):
        fast.replace(icers=2, hours=200)
    with pytest.raises(ValueError, match=r"in fresh runs .* 'served' is"):
        fast.replace(gap=0.2, hours=300)
    with pytest.warns(surrogate.ExtrapolationWarning, match="lower load"):
        means(fast.replace(gap=60, hours=2000), 1)


@pytest.mark.filterwarnings("ignore::surrogate.ExtrapolationWarning")
def test_by_hand_it_refuses_a_load_beyond_its_records(process):
    def run(**options):
        env = simpy.Environment()
        visit = process.attach(env, desim.Streams(1), **options)
        env.process(source(env, np.random.default_rng(0), 0.1, visit))
        env.run(until=30)

    with pytest.raises(ValueError, match=r"cannot be trusted here: it (is run|holds)"):
        run()
    with pytest.warns(surrogate.ExtrapolationWarning, match="higher load|far more"):
        run(strict=False)


def test_an_output_of_a_support_process_and_a_shared_station_are_refused(process):
    with pytest.raises(
        ValueError, match=r"appends to 'batches'.*'batch' would be wrong"
    ):
        desim.substitute(Bakery(hours=200, counts_batches=True), Bakery.bake, process)
    with pytest.raises(ValueError, match="shares 'mixer'"):
        desim.substitute(Bakery(hours=200, lends_mixer=True), Bakery.bake, process)


def test_a_file_gives_the_same_runs_without_torch(process, fast, tmp_path):
    process._report = process.compare(Bakery(hours=200), loads=[1], n=2, seed=0)
    process.save(tmp_path / "bakery.desim")
    program = f"""
import sys, desim, surrogate
from tests.standin.models import Bakery, means
loaded = surrogate.load({str(tmp_path / "bakery.desim")!r})
fast = desim.substitute(Bakery(hours=500), Bakery.bake, loaded, outputs=["stay", "served"])
print(means(fast, 2), "torch" in sys.modules)
print(loaded.method, loaded.report.notes[0])
"""
    run = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True
    )
    assert run.stdout.splitlines() == [
        f"{means(fast, 2)} False",
        f"dggmm {process.report.notes[0]}",
    ], run.stderr
    assert means(pickle.loads(pickle.dumps(fast)), 2) == means(fast, 2)


def test_bad_requests(process):
    few = desim.record(Clinic(hours=100), Clinic.treat, n=1, seed=1)
    with pytest.raises(ValueError, match="at least 200 are needed"):
        surrogate.DGGMM.fit(few)
    with pytest.raises(ValueError, match="did you mean 'dggmm'"):
        surrogate.StandIn.fit(few, method="dgmm")
    with pytest.raises(TypeError, match="depend on who else is inside"):
        desim.inputs.Arrivals(process).arrival_times(np.random.default_rng(0), 10)


def test_auto_replays_plain_queues(clinic):
    assert clinic[0].method == "replay"
    assert "recorded queues reproduce" in clinic[0]._fitted.notes[0]


def test_anything_that_meets_the_protocol_can_be_substituted():
    from desim.substitution.protocol import Coverage, Prepared

    class Wait:
        def __init__(self, env, streams):
            self.env, self.entries, self.outside = env, 0, []

        def visit(self, arguments):
            self.entries += 1
            yield self.env.timeout(7)

    class Fixed:
        def coverage(self, part, features):
            return Coverage()

        def prepare(self, model, part, features, *, afresh=False):
            return Prepared(Wait)

    fast = desim.substitute(Clinic(hours=50), Clinic.treat, Fixed(), outputs=["served"])
    served = fast.run(simpy.Environment(), desim.Streams(1))["served"]
    arrivals = np.cumsum(desim.Streams(1)["arrivals"].exponential(1.0, 200))
    assert served == np.sum(arrivals < 43)
