import numpy as np
import pytest

import desim
import surrogate
from tests.trust.models import SPACE, Desk

INSIDE, FAR, BLIND = (
    Desk(a=2, b=2, c=2),
    Desk(a=30, b=2, c=2),
    Desk(a=2, b=2, c=2, tax=2),
)


def test_only_doubtful_models_are_simulated(desk_net):
    guarded = surrogate.Guarded(desk_net, desim.Simulator())
    models = [FAR, INSIDE, BLIND]
    found = guarded.estimate(models, "cost", n=50, seed=1)
    assert isinstance(guarded, desim.Evaluator)
    assert (found.n.tolist(), guarded.simulated) == ([50, 0, 50], 100)
    truth = np.array([model.mean for model in models])
    assert (np.abs(found.value - truth) <= 2 * found.half_width).all()


def test_an_interval_wider_than_asked_is_simulated(desk_net):
    half = desk_net.estimate(INSIDE, "cost").half_width
    answers = [
        surrogate.Guarded(desk_net, desim.Simulator(), absolute=width).estimate(
            INSIDE, "cost", n=9
        )
        for width in (0.9 * half, 1.1 * half)
    ]
    assert [each.n for each in answers] == [9, 0]


def test_samples_come_from_whoever_should_answer(desk_net):
    simulator = desim.Simulator()
    samples = surrogate.Guarded(desk_net, simulator).sample([INSIDE, FAR], 4, seed=1)
    assert (
        samples["cost"][0].tolist()
        == desk_net.sample(INSIDE, 4, seed=1)["cost"].tolist()
    )
    assert (
        samples["cost"][1].tolist() == simulator.sample(FAR, 4, seed=1)["cost"].tolist()
    )


def test_few_designs_inside_the_range_are_flagged(desk_net):
    assert (
        np.mean(
            [doubt is not None for doubt in desk_net.doubts(SPACE.sample(500, seed=3))]
        )
        <= 0.05
    )


def test_a_mix_of_values_that_training_never_saw_is_flagged():
    """Each value is in range, but a and b were always alike."""
    rng = np.random.default_rng(0)
    models = [Desk(a=x, b=x + rng.uniform(0, 0.1)) for x in rng.uniform(1, 3, 60)]
    net = surrogate.GMM.fit(
        desim.Samples(models, {"y": [m.a**2 / m.b**3 for m in models]}), "y", seed=0
    )
    assert net.doubts([Desk(a=2, b=2.05), Desk(a=2.8, b=1.2)]) == [
        None,
        "its mix of values is unlike any in training",
    ]


def test_an_optimiser_can_search_beyond_the_training_range(desk_net):
    guarded = surrogate.Guarded(desk_net, desim.Simulator())
    space = desim.Space(INSIDE, a=desim.Choice([1.5, 2.5, 9.0]))
    assert desim.maximize("cost", space, guarded, budget=600, seed=0).params == {
        "a": 9.0
    }
    assert 0 < guarded.simulated <= 600


def test_bad_arguments(desk_net):
    with pytest.raises(TypeError, match="surrogate first"):
        surrogate.Guarded(desim.Simulator(), desk_net)
    with pytest.raises(ValueError, match="positive"):
        surrogate.Guarded(desk_net, desim.Simulator(), relative=0)


def test_run_until_runs_the_simulated_models_to_the_precision(desk_net):
    guarded = surrogate.Guarded(desk_net, desim.Simulator())
    with pytest.warns(desim.analysis.PrecisionWarning, match="its own error"):
        found = desim.analysis.run_until(
            [INSIDE, FAR], "cost", guarded, relative=0.004, seed=1
        )
    assert found.reached.tolist() == [False, True]
    assert found.n[0] == 0
    assert found.n[1] > 100
    assert abs(found.value[1] - FAR.mean) < 2 * found.half_width[1]


def test_a_policy_keeps_its_budget_if_every_design_is_simulated(desk_net):
    simulator = desim.Simulator(workers=1)
    guarded = surrogate.Guarded(desk_net, simulator, relative=1e-6)
    space = desim.Space(INSIDE, a=desim.Real(1, 3), b=desim.Integer(1, 3))
    policy = surrogate.Policy.fit(
        "cost", space, guarded, observed=["a"], budget=300, seed=0
    )
    assert 150 < simulator.simulated <= 300
    assert policy(a=2.0) == {"b": 1}


def test_nothing_is_learned_from_the_guesses_of_a_surrogate(desk_net):
    wide = desim.Space(INSIDE, a=desim.Real(1, 30), b=desim.Integer(1, 3))
    network = surrogate.PiecewiseLinear.fit("cost", SPACE, desk_net, designs=30, seed=0)
    for net in (desk_net, network):
        with pytest.raises(ValueError, match=r"cannot answer for 9.% .*Guarded"):
            surrogate.Policy.fit("cost", wide, net, observed=["a"], seed=0)
        with pytest.raises(ValueError, match=r"cannot answer for 9.% .*Guarded"):
            surrogate.PiecewiseLinear.fit("cost", wide, net, seed=0)


def test_generated_runs_neither_train_nor_calibrate_a_surrogate(desk_net):
    runs = desk_net.sample(SPACE.sample(30, seed=0), 5, seed=0, common=False)
    for learn in (surrogate.fit, desk_net.calibrate, desk_net.update):
        with pytest.raises(ValueError, match="a surrogate generated these runs"):
            learn(runs)
    with pytest.raises(TypeError, match=r"pass a desim\.Simulator"):
        surrogate.learn(SPACE, desk_net, budget=200)


def test_a_network_that_learns_from_a_surrogate_inherits_its_error():
    noisy = desim.Simulator(workers=1).sample(
        SPACE.sample(60, seed=1), 3, seed=1, common=False
    )
    teacher = surrogate.GMM.fit(noisy, "cost", seed=0)
    network = surrogate.PiecewiseLinear.fit("cost", SPACE, teacher, designs=300, seed=0)
    models = SPACE.sample(200, seed=2)
    found, truth = network.estimate(models, "cost"), [each.mean for each in models]
    assert np.isfinite(found.half_width).all()
    assert np.mean((found.low <= truth) & (truth <= found.high)) >= 0.93
    with pytest.raises(ValueError, match="biased with fewer than 200 runs"):
        surrogate.PiecewiseLinear.fit(desim.Quantile("cost", 0.99), SPACE, designs=30)


def test_impossible_sizes_are_refused_in_words(desk_net):
    for ask in (
        lambda: desk_net.sample(INSIDE, 10**10),
        lambda: SPACE.sample(10**10),
        lambda: desim.minimize("cost", SPACE, budget=10**10),
        lambda: desim.pareto(["cost"], SPACE, cost=lambda p: -p["a"], budget=10**10),
        lambda: desim.analysis.sobol_indices(SPACE, "cost", desk_net, points=10**10),
        lambda: desim.Schedule({0: 1}).arrival_times(np.random.default_rng(), 10**10),
        lambda: surrogate.Policy.fit("cost", SPACE, observed=["a"], budget=10**10),
        lambda: surrogate.PiecewiseLinear.fit("cost", SPACE, designs=10**10),
    ):
        with pytest.raises(ValueError, match=r"10,000,000,000.*in memory"):
            ask()
