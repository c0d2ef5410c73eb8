import random
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import desim
from desim.core.global_state import seeded_globals
from tests.running.models import Desk, Draw, Failing, assert_same, draws

MODULE_RNG = np.random.default_rng()
BOUND = random.Random().random


def test_replications_are_those_of_the_streams_however_they_are_asked_for():
    sim = desim.Simulator()
    assert sim.sample(Draw(), 20, seed=4)["x"].tolist() == draws(4, 20)
    assert sim.sample(Draw(), 10, seed=4)["x"].tolist() == draws(4, 10)
    assert sim.sample(Draw(), 7, seed=4, start=13)["x"].tolist() == draws(4, 7, 13)
    assert sim.simulated == 37


def test_seeds_1_2_1_give_a_b_a_and_leave_the_global_generators_alone():
    def foreign():
        return random.random() + np.random.random()

    torch = sys.modules.get("torch")  # checked whenever another test has loaded it

    def states():
        extra = torch.get_rng_state().tolist() if torch else None
        return random.getstate(), repr(np.random.get_state()), extra

    before = states()
    for model, name in [(Draw(), "x"), (desim.wrap(foreign), "value")]:
        a, b, c = (desim.Simulator().sample(model, 5, seed=s)[name] for s in (1, 2, 1))
        assert a.tolist() == c.tolist() != b.tolist()
    assert states() == before


def test_more_servers_leave_the_arrivals_as_they_were():
    samples = desim.Simulator().sample([Desk(), Desk(servers=3)], 10, seed=1)
    np.testing.assert_array_equal(*samples["arrivals"])
    assert samples["total"][0].sum() > samples["total"][1].sum()


def test_independent_numbers_do_not_depend_on_the_other_models():
    sim, models = desim.Simulator(), [Draw(), Draw(scale=2), Draw()]
    together = sim.sample(models, 5, seed=1, common=False)["x"]
    alone = sim.sample(models[1], 5, seed=1, common=False)["x"]
    assert together[1].tolist() == alone.tolist()
    assert len({*together[0], *together[1] / 2, *together[2]}) == 15


def test_each_model_may_have_its_own_count_and_seed():
    samples = desim.Simulator().sample([Draw()] * 3, [2, 4, 4], seed=[5, 5, 6])
    assert samples.counts.tolist() == [2, 4, 4]
    assert np.isnan(samples["x"][0, 2:]).all()
    assert samples["x"][1:].tolist() == [draws(5, 4), draws(6, 4)]


def test_a_failure_names_the_run_and_keeps_those_before_it():
    sim = desim.Simulator()
    match = r"Failing\(.*replication 3 with seed 9: ZeroDivisionError: no patients"
    with pytest.raises(desim.SimulationError, match=match) as caught:
        sim.sample(Failing(), 10, seed=9)
    assert isinstance(caught.value.__cause__, ZeroDivisionError)
    assert sim.partial["x"].tolist() == draws(9, 3)


def test_recorded_failures_are_counted():
    sim = desim.Simulator(on_error="record")
    samples = sim.sample(Failing(at=(0, 3), error=SystemExit), 6, seed=1)
    assert [failure.replication for failure in samples.failures] == [0, 3]
    with pytest.warns(desim.MissingValuesWarning, match="2 of 6"):
        estimate = sim.estimate(Failing(at=(0, 3)), "x", n=6, seed=1)
    assert (estimate.n, estimate.missing) == (4, 2)


def test_ctrl_c_keeps_what_is_done():
    sim = desim.Simulator(on_error="record")
    models = [Draw(), Failing(at=(20,), error=KeyboardInterrupt), Draw()]
    with pytest.raises(KeyboardInterrupt):
        sim.sample(models, 50, seed=1)
    assert sim.partial.counts.tolist() == [50, 20, 0]
    assert sim.partial["x"][1, :20].tolist() == draws(1, 20)


def test_a_misspelt_output_fails_early():
    sim = desim.Simulator()
    with pytest.raises(KeyError, match="did you mean 'total'"):
        sim.estimate(Desk(), ["total", "totl"], n=10_000)
    assert sim.simulated < 1_000


def test_an_output_may_be_absent_from_the_first_run_or_model():
    class Late(desim.Model):
        after: int

        def run(self, env, streams):
            return {"x": 1} | ({"late": 2} if streams.replication >= self.after else {})

    with pytest.warns(desim.MissingValuesWarning):
        late = desim.Simulator().estimate([Late(after=99), Late(after=3)], "late", n=50)
    assert late.n.tolist() == [0, 47]
    assert late.value[1] == 2


@pytest.mark.parametrize(
    "draw",
    [
        lambda: np.random.default_rng().random(),
        lambda: np.random.RandomState().random(),
        lambda: np.random.Generator(np.random.Philox()).random(),
        lambda: random.Random().random(),
    ],
)
def test_generators_made_without_a_seed_follow_the_replication(draw):
    class Unseeded(desim.Model):
        def run(self, env, streams):
            return {"a": draw(), "b": draw()}

    sim = desim.Simulator()
    for model in (Unseeded(), desim.wrap(lambda: {"a": draw(), "b": draw()})):
        runs = sim.sample(model, 4, seed=1)
        assert len({*runs["a"], *runs["b"]}) == 8
        assert sim.sample(model, 2, seed=1, start=2)["b"].tolist() == [*runs["b"][2:]]
    with seeded_globals(1):
        inside = draw()
    assert len({inside, draw(), draw()}) == 3


class Careless(desim.Model):
    source: str
    own: object = None
    frozen: object = stats.uniform()

    def run(self, env, streams):
        draw = {
            "random": random.random,
            "numpy": np.random.random,
            "scipy": self.frozen.rvs,
            "module": MODULE_RNG.random,
            "bound": BOUND,
            "field": lambda: self.own["rng"].random(),
        }
        return {"x": draw[self.source]()}


def test_a_model_that_ignores_its_streams_is_still_reproducible(elsewhere):
    models = [
        Careless(source=source, own={"rng": np.random.RandomState(1)})
        for source in ("random", "numpy", "scipy", "module", "bound", "field")
    ]
    before = MODULE_RNG.bit_generator.state
    here = desim.Simulator(workers=1).sample(models, 40, seed=1)
    assert_same(here, elsewhere.sample(models, 40, seed=1))
    others = desim.Simulator().sample(models, 1, seed=2)["x"]
    for x, (other,) in zip(here["x"], others, strict=True):
        assert len(set(x)) == 40 and other not in x
        assert stats.kstest(x, "uniform").pvalue > 1e-3
    assert MODULE_RNG.bit_generator.state == before


def test_a_run_cannot_change_an_object_in_a_field():
    class Tally:
        count = 0

    class Counting(desim.Model):
        tallies: tuple = (Tally(),)

        def run(self, env, streams):
            self.tallies[0].count += 1
            return {"count": self.tallies[0].count}

    model = Counting()
    assert desim.Simulator().sample(model, 4)["count"].tolist() == [1] * 4
    assert model.tallies[0].count == 0


def test_a_run_may_use_a_simulator_with_threads():
    def outer():
        inner = desim.Simulator(executor=threads).sample(Draw(), 3, seed=1)
        return {"inner": inner["x"][0], "own": random.random()}

    with ThreadPoolExecutor(1) as threads:
        samples = desim.Simulator().sample(desim.wrap(outer), 2)
    assert samples["inner"][0] == draws(1, 1)[0]


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"workers": 0}, "at least 1"),
        ({"engine": "simpi"}, "did you mean 'simpy'"),
        ({"on_error": "ignore"}, "raise, record"),
        ({"executor": 4}, "concurrent.futures.Executor"),
        ({"store": __file__}, "is a file"),
    ],
)
def test_bad_options(options, match):
    with pytest.raises((ValueError, TypeError, OSError), match=match):
        desim.Simulator(**options)


@pytest.mark.parametrize(
    ("n", "match"),
    [
        (0, "at least 1"),
        (2.5, "whole"),
        ([1, 2], "2 values for 1"),
        (10**10, "at most 1,000,000,000 runs"),
    ],
)
def test_bad_counts(n, match):
    with pytest.raises(ValueError, match=match):
        desim.Simulator().sample(Draw(), n)
