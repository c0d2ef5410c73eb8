"""``surrogate.learn`` through an extracted network, and without one where there is none."""

import numpy as np
import pytest

import desim
import surrogate
from surrogate.learning.distillation import training
from surrogate.learning.distillation.correction import fit_correction
from surrogate.learning.distillation.output_regression import OutputRegression
from surrogate.learning.distillation.traced_plan import TracedPlan
from surrogate.learning.sampling_plans import Grouped
from tests.extraction import shops


def test_few_real_runs_give_a_precise_surrogate_of_the_authors_outputs(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(training, "DESIGNS", 90)
    space = desim.Space(
        desim.wrap(shops.clinic),
        doctors=desim.Integer(3, 6),
        consult=desim.Real(5, 12),
        gap=desim.Real(4, 7),
    )
    simulator = desim.Simulator(workers=1)
    net = surrogate.learn(
        space, simulator, budget=150, outputs=["time"], epochs=1, seed=0
    )
    assert simulator.simulated == 150
    assert "runs of a network that was extracted" in " ".join(net.report.notes)
    net.save(tmp_path / "clinic.desim")
    unseen = space.sample(3, seed=1)
    found = surrogate.load(tmp_path / "clinic.desim").estimate(unseen, "time")
    truth = simulator.estimate(unseen, "time", n=60, seed=1)
    assert (
        np.abs(found.value - truth.value) < 0.03 * truth.value + truth.half_width
    ).all()
    assert ((found.low < truth.value) & (truth.value < found.high)).all()


def test_a_model_that_cannot_be_extracted_gets_the_same_runs_as_without_trying():
    model = desim.wrap(shops.hurried, minutes=40)
    space = desim.Space(model, usual=desim.Real(1.1, 1.6), clerks=desim.Integer(1, 2))
    given = space, desim.Simulator(workers=1), "auto", 0
    plain, traced = Grouped(*given), TracedPlan(*given, wanted=None)
    plain.spend(72, None)
    traced.spend(72, None)
    assert traced.traced is None and traced.refusal
    assert traced.samples.models == plain.samples.models
    assert traced.samples.outputs == plain.samples.outputs
    for name in plain.samples:
        np.testing.assert_array_equal(traced.samples[name], plain.samples[name])


def test_a_tie_takes_the_few_statistics_that_make_an_output():
    rng = np.random.default_rng(0)
    statistics = {f"s{i}": rng.exponential(size=60) for i in range(40)}
    tie = OutputRegression.fit(
        3 + 60 * statistics["s7"] + 2 * statistics["s9"], statistics
    )
    assert tie.weights == pytest.approx({"s7": 60, "s9": 2})


def test_a_correction_follows_a_real_error_and_ignores_noise():
    rng = np.random.default_rng(0)
    points, noise = rng.uniform(size=(150, 2)), np.full(100, 0.25)
    error, chance = 2 * points[:, 0], rng.normal(0, 0.5, 100)
    levels = rng.uniform(size=(150, 1))
    assert np.abs(fit_correction(points, levels, chance, noise).shifts).mean() < 0.03
    found = fit_correction(points, levels, error[:100] + chance, noise)
    assert np.abs(found.shifts - error).mean() < 0.15
    assert np.mean((found.shifts - error) ** 2) < found.variance < 0.25 / 5
