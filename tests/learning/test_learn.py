import numpy as np
import pytest

import desim
import surrogate
from surrogate.gp import sparse
from surrogate.metamodels.heads.mean import gaussian_process, process_fit
from tests.trust.models import SPACE, Desk

UNSEEN = SPACE.sample(50, seed=1)
TRUTH = np.array([desk.mean for desk in UNSEEN])

pytestmark = pytest.mark.filterwarnings("ignore::surrogate.ExtrapolationWarning")


def learned(method, seed, budget=300, **options):
    simulator = desim.Simulator(workers=1)
    net = surrogate.learn(
        SPACE, simulator, budget=budget, method=method, seed=seed, epochs=1, **options
    )
    assert simulator.simulated <= budget
    return net, simulator.simulated


@pytest.mark.parametrize("method", ["grouped", "space-filling", "hilo", "active"])
def test_each_method_learns_within_its_budget(method):
    net, runs = learned(method, 0)
    found = net.estimate(UNSEEN, "cost")
    assert net.outputs == ["cost"]
    assert runs > 270
    assert np.abs(found.value / TRUTH - 1).mean() < 0.06  # one run is 20% off
    # One fit errs alike at most designs, so its coverage is far from binomial. This
    # allows 3.5 standard errors; tests/trust has the coverage over many fits.
    assert np.mean(np.abs(found.value - TRUTH) < 1.7 * found.half_width) >= 0.9


@pytest.mark.parametrize("sharing", ["grouped", "hilo"])
def test_shared_numbers_remove_the_noise_that_designs_share(sharing):
    """What is left is the mean noise of all runs, which is the same for all designs."""
    spreads = [
        np.std(learned(method, 1)[0].estimate(UNSEEN, "cost").value / TRUTH)
        for method in (sharing, "space-filling")
    ]
    assert spreads[0] < spreads[1] / 2


def test_it_stops_at_the_accuracy_or_says_that_it_did_not():
    net, runs = learned("space-filling", 2, budget=50_000, accuracy=0.2)
    assert runs < 2_000
    assert np.median(net.estimate(UNSEEN, "cost").half_width / TRUTH) < 0.22
    with pytest.warns(surrogate.AccuracyWarning, match="not the 0.1%"):
        learned("space-filling", 2, accuracy=0.001)


def test_an_update_adds_to_what_was_learned(tmp_path):
    simulator = desim.Simulator()
    first = surrogate.GMM.fit(
        simulator.sample(UNSEEN[:30], 3, seed=0, common=False), "cost", seed=0
    )
    wider = desim.Space(Desk(), a=desim.Real(3, 6), b=desim.Real(1, 3)).sample(
        30, seed=0
    )
    updated = first.update(simulator.sample(wider, 30, seed=1, common=False))
    far = Desk(a=5, b=2)
    assert first.doubts(far) != [None]
    assert updated.doubts([far, UNSEEN[0]]) == [None, None]
    assert updated.estimate(far, "cost").value == pytest.approx(far.mean, rel=0.05)
    first.save(tmp_path / "first.desim")
    with pytest.raises(desim.Unsupported, match="store="):
        surrogate.load(tmp_path / "first.desim").update(simulator.sample(wider, 1))


@pytest.mark.parametrize("method", ["grouped", "hilo"])
def test_an_update_and_a_file_keep_what_shared_numbers_gave(method, tmp_path):
    net, _ = learned(method, 3)
    more = desim.Simulator().sample(SPACE.sample(5, seed=9), 40, seed=0, common=False)
    updated = net.update(more)
    updated.save(tmp_path / "net.desim")
    found = updated.estimate(UNSEEN, "cost")
    again = surrogate.load(tmp_path / "net.desim").estimate(UNSEEN, "cost")
    np.testing.assert_allclose([again.value, again.high], [found.value, found.high])
    assert updated.outputs == ["cost"]
    assert np.std(found.value / TRUTH) < 0.025  # with independent runs, 0.04


class Loner(Desk):
    """Designs share no noise, and there are outputs of every awkward kind."""

    def run(self, env, streams):
        rng = streams[self.a]
        cost = self.mean * rng.gamma(16, 1 / 16)
        return {
            "cost": cost,
            "rare": float(rng.random() < 0.01 * self.a),
            "patchy": cost if rng.random() < 0.8 else np.nan,
            "exact": self.mean,
            "constant": 2.0,
            "callers": streams["callers"].poisson(30),
        }


@pytest.mark.filterwarnings("ignore::desim.MissingValuesWarning")
def test_groups_do_no_harm_where_no_noise_is_shared():
    space = desim.Space(Loner, SPACE.variables)
    unseen = [Loner(**desk.params) for desk in UNSEEN]
    net = surrogate.learn(space, budget=450, controls=["callers"], epochs=1, seed=0)
    for output in ("cost", "patchy", "exact"):
        found = net.estimate(unseen, output)
        assert np.abs(found.value / TRUTH - 1).mean() < 0.06
        assert np.mean((found.low <= TRUTH) & (found.high >= TRUTH)) >= 0.9
    assert net.estimate(unseen[0], "constant").value == 2
    assert net.estimate(unseen, "rare").value.mean() < 0.02 + 3 * (0.02 / 450) ** 0.5


@pytest.mark.parametrize("method", ["grouped", "hilo"])
def test_a_small_space_gets_more_runs_of_the_same_designs(method):
    space = desim.Space(Desk, a=desim.Integer(1, 5), b=desim.Integer(1, 5))
    simulator, every = desim.Simulator(workers=1), space.sample(25, seed=0)
    with pytest.warns(surrogate.AccuracyWarning):
        net = surrogate.learn(
            space, simulator, budget=700, accuracy=1e-4, method=method, epochs=1, seed=0
        )
    assert 650 < simulator.simulated <= 700
    truth = [desk.mean for desk in every]
    assert net.estimate(every, "cost").value == pytest.approx(truth, rel=0.07)


def test_designs_of_varying_structure_keep_their_own_numbers():
    def chain(length, mean):
        edges = [(i, i + 1) for i in range(length - 1)]
        return desim.models.ActivityNetwork(means=[mean] * length, edges=edges)

    space = desim.Space(chain, length=desim.Integer(2, 5), mean=desim.Real(1, 2))
    net = surrogate.learn(space, budget=300, epochs=2, seed=0)
    assert net.structure == "varying"
    assert "(space-filling)" in net.report.notes[-1]
    assert net.estimate(chain(4, 1.5), "makespan").value == pytest.approx(6, rel=0.2)


def test_each_design_is_piloted_once_in_all_rounds(monkeypatch):
    piloted = []

    def as_graph(model):
        piloted.append(model)
        return desim.Graph({"desk": {"kind": "model"}})

    monkeypatch.setattr(desim.Model, "as_graph", as_graph)
    learned("active", 0, structure="varying")
    assert len(piloted) == len(set(piloted)) >= 90


class Brittle(Desk):
    def run(self, env, streams):
        if self.a > 2:
            raise RuntimeError("the desk broke")
        return super().run(env, streams)


@pytest.mark.filterwarnings("ignore::desim.DesimWarning")
@pytest.mark.parametrize("method", ["grouped", "hilo"])
def test_designs_that_cannot_run_are_named_as_the_cause(method):
    space = desim.Space(Brittle, SPACE.variables)
    simulator = desim.Simulator(on_error="record")
    with pytest.raises(desim.SimulationError, match=r"where=.*the desk broke"):
        surrogate.learn(space, simulator, budget=150, method=method, seed=0)


class Flaky(Desk):
    share: float = 0.01

    def run(self, env, streams):
        if streams["fault"].random() < self.share:
            raise ValueError("negative delay")
        return super().run(env, streams)


def test_a_few_failed_runs_are_left_out_and_many_are_refused():
    def learn(share):
        space = desim.Space(Flaky(share=share), SPACE.variables)
        return surrogate.learn(space, simulator, budget=300, epochs=1, seed=0)

    simulator = desim.Simulator(workers=1)
    with pytest.raises(desim.SimulationError, match="negative delay"):
        learn(1.0)
    assert simulator.simulated == 0
    with pytest.raises(
        desim.SimulationError, match=r'on_error="record".*negative delay'
    ):
        learn(0.2)
    with pytest.warns(desim.MissingValuesWarning, match="negative delay"):
        found = learn(0.02).estimate(Flaky(share=0.02, a=2, b=2, c=2), "cost")
    assert found.low <= 6.5 <= found.high
    assert simulator.on_error == "raise"


def test_bad_arguments_cost_no_runs():
    simulator = desim.Simulator()
    for options, message in (
        ({"budget": 10}, "at least 150"),
        ({"budget": 10**10}, "the limit is 1,000,000,000"),
        ({"budget": 500, "method": "hi-lo"}, "'hilo'"),
    ):
        with pytest.raises(ValueError, match=message):
            surrogate.learn(SPACE, simulator, **options)
    assert simulator.simulated == 0


def test_guided_search_finds_a_constrained_optimum():
    """The largest a + b + c with a mean cost of at most 6 has c = 3 and ab = 11/3."""
    proven = 0
    for seed in range(3):
        simulator = desim.Simulator(workers=1)
        best = desim.minimize(
            None,
            SPACE,
            simulator,
            cost=lambda p: -(p["a"] + p["b"] + p["c"]),
            constraints=[desim.Mean("cost") <= 6],
            method=surrogate.Guided(rounds=2),
            budget=2_000,
            seed=seed,
        )
        assert simulator.simulated <= 2_000
        assert best.model.mean <= 6
        # Over seeds it reaches 96% of that, with a standard deviation of 2.
        assert sum(best.params.values()) > 0.91 * (6 + 11 / 9)
        proven += best.feasible
    assert proven >= 2  # about one search in eight ends too near the bound to prove


@pytest.mark.filterwarnings("ignore::desim.DesimWarning")
def test_groups_survive_an_update_past_the_exact_process(monkeypatch):
    for module in (sparse, gaussian_process, process_fit):
        monkeypatch.setattr(module, "INDUCING", 110)
    net, _ = learned("grouped", 3)
    more = desim.Simulator().sample(SPACE.sample(30, seed=9), 3, seed=0, common=False)
    found = net.update(more).estimate(UNSEEN, "cost")
    assert np.std(found.value / TRUTH) < 0.025  # with independent runs, 0.04
