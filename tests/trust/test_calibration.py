import math

import numpy as np
import pytest

import desim
import surrogate
from desim.analysis.differences import from_estimates
from surrogate.metamodels.calibration import Errors, Prediction
from tests.trust.models import SPACE, Desk

UNSEEN = SPACE.sample(200, seed=1)
TRUTH = np.array([desk.mean for desk in UNSEEN])


def covered(estimate, truth=TRUTH):
    return np.mean((estimate.low <= truth) & (truth <= estimate.high))


def trial(rng, noise, known=True):
    """The half-width for standard normal errors, seen through 300 noisy labels."""
    runs = rng.normal(size=(300, 1)) + noise * math.sqrt(10) * rng.normal(
        size=(300, 10)
    )
    variances = runs.var(axis=1, ddof=1) / 10 if known else np.full(300, np.nan)
    prediction = Prediction(np.zeros(300), np.ones(300))
    return Errors.measure(prediction, runs.mean(axis=1), variances).interval(
        prediction, 0.95
    )[1][0]


@pytest.mark.parametrize("noise", [0.1, 1.0, 4.5])
def test_known_noise_is_taken_off_without_losing_coverage(noise):
    rng = np.random.default_rng(0)
    widths = np.array([trial(rng, noise) for _ in range(300)])
    coverage = np.array([math.erf(width / math.sqrt(2)) for width in widths])
    assert coverage.mean() >= 0.95 - 3 * coverage.std() / math.sqrt(300)
    assert np.mean(coverage < 0.9) < 0.03
    plain = np.mean([trial(rng, noise, known=False) for _ in range(30)])
    assert widths.mean() < plain * {0.1: 1.03, 1.0: 0.85, 4.5: 0.5}[noise]


def test_noisy_labels_give_tight_intervals_for_values_and_differences():
    """A label's noise is about six times the error. Chance moves a coverage 3 points."""
    found, rng = [], np.random.default_rng(0)
    for seed in range(6):
        models = SPACE.sample(80, seed=seed)
        runs = [desk.mean * rng.gamma(16, 1 / 16, 3) for desk in models]
        net = surrogate.GMM.fit(desim.Samples(models, {"cost": runs}), "cost", seed=0)
        result = desim.analysis.compare(UNSEEN[:2], "cost", net)
        assert result.differences.half_width[0] < result.estimates.half_width.sum()
        values, pairs = net.estimate(UNSEEN, "cost"), np.arange(200).reshape(-1, 2)
        alike = net.error_correlations(UNSEEN, "cost", pairs)
        gaps = [
            from_estimates(values, [p], c) for p, c in zip(pairs, alike, strict=True)
        ]
        truths = -np.diff(TRUTH[pairs])
        held = np.mean([covered(*each) for each in zip(gaps, truths, strict=True)])
        ratio = np.median(values.half_width) / np.abs(values.value - TRUTH).mean()
        found.append((covered(values), held, ratio))
    values, differences, _ = np.mean(found, axis=0)
    assert min(values, differences) > 0.89 and np.median(found, axis=0)[2] < 3.5


def test_an_effect_too_small_to_detect_is_allowed_for():
    """The slope is two standard errors. A fit that takes it for zero is too sure."""
    held = []
    for seed in range(10):
        rng, models = np.random.default_rng(seed), SPACE.sample(100, seed=seed)
        truth = 10 + 0.155 * np.array([desk.a for desk in models])
        runs = rng.normal(truth[:, None], 1, (100, 5))
        net = surrogate.GMM.fit(desim.Samples(models, {"y": runs}), "y", seed=0)
        held.append(covered(net.estimate(models, "y"), truth))
    assert np.mean(held) > 0.88  # chance moves it by 3 points


def test_errors_beyond_the_noise_overrule_a_posterior():
    rng, noise = np.random.default_rng(0), np.ones(100)
    sure = Prediction(np.zeros(100), np.full(100, 0.1), is_sd=True, is_posterior=True)
    assert Errors.measure(sure, rng.normal(0, 1, 100), noise).by_posterior
    wrong = Errors.measure(sure, rng.normal(0, 5**0.5, 100), noise)
    assert wrong.interval(sure, 0.95)[1][0] > 3  # the error's own is 3.9


def test_precise_labels_calibrate(desk_net):
    noisy = desk_net.estimate(UNSEEN, "cost")
    assert covered(noisy) >= 0.95 - 3 * math.sqrt(0.95 * 0.05 / 200)
    assert "posterior" in repr(desk_net.report)
    models = SPACE.sample(200, seed=2)
    exact = desim.Samples(models, {"cost": [[desk.mean] * 2 for desk in models]})
    calibrated = desk_net.calibrate(exact)
    sharp = calibrated.estimate(UNSEEN, "cost")
    assert covered(sharp) == pytest.approx(
        0.95, abs=3 * math.sqrt(2 * 0.95 * 0.05 / 200)
    )
    assert np.median(sharp.half_width) <= 3 * np.abs(sharp.value - TRUTH).mean()
    assert (sharp.value == noisy.value).all()
    assert desk_net.estimate(UNSEEN, "cost") == noisy
    assert "posterior" not in repr(calibrated.report)


def test_intervals_widen_where_it_is_unsure(desk_net):
    middle, corner = desk_net.estimate(
        [Desk(a=2, b=2, c=2), Desk(a=3, b=1, c=1)], "cost"
    )
    assert corner.half_width / corner.value > 1.2 * middle.half_width / middle.value


def test_too_few_points_give_an_unbounded_interval_and_the_reason(desk_net):
    few = desk_net.calibrate(
        desim.Simulator().sample(UNSEEN[:12], 5, seed=1, common=False)
    )
    with pytest.warns(surrogate.UncalibratedWarning, match="12 held-out .* needs 19"):
        found = few.estimate(UNSEEN[0], "cost")
    assert (found.low, found.high) == (-math.inf, math.inf)
    assert "unbounded" in repr(few.report)
    assert math.isfinite(few.estimate(UNSEEN[0], "cost", level=0.9).half_width)


def test_shared_noise_is_not_mistaken_for_accuracy():
    """With common numbers the labels are smooth, and all off by the same 11% or so."""
    coverages = []
    for seed in range(8):
        samples = desim.Simulator().sample(SPACE.sample(30, seed=seed), 5, seed=seed)
        with pytest.warns(surrogate.CommonNumbersWarning):
            net = surrogate.GMM.fit(samples, "cost", seed=0)
        coverages.append(
            covered(
                net.estimate(samples.models, "cost"), [m.mean for m in samples.models]
            )
        )
    assert np.mean(coverages) >= 0.75  # eight trials of a 95% interval


def test_the_training_runs_cannot_calibrate():
    samples = desim.Simulator().sample(UNSEEN[:30], 3, seed=0, common=False)
    with pytest.raises(ValueError, match="was trained on"):
        surrogate.GMM.fit(samples, "cost", seed=0).calibrate(samples)


def test_outside_the_range_an_interval_is_unbounded_and_runs_are_refused(desk_net):
    models = [Desk(a=2), Desk(a=30)]
    with pytest.warns(surrogate.ExtrapolationWarning, match="unbounded: a is 30"):
        found = desk_net.estimate(models, "cost")
    assert np.isfinite(found.half_width).tolist() == [True, False]
    with pytest.raises(ValueError, match=r"a is 30.*extrapolate=True"):
        desk_net.sample(models, 2)
    with pytest.raises(ValueError, match="outside the training range"):
        surrogate.explain(models[1], "cost", desk_net, baseline=models[0])
    with pytest.warns(surrogate.ExtrapolationWarning):
        assert desk_net.sample(models, 2, extrapolate=True)["cost"].shape == (2, 2)


def test_a_factor_with_two_levels_is_known_at_those_alone():
    models = [m.replace(a=(1, 3)[i % 2]) for i, m in enumerate(UNSEEN[:30])]
    samples = desim.Simulator().sample(models, 3, seed=0, common=False)
    net = surrogate.GMM.fit(samples, "cost", seed=0)
    reasons = net.doubts([Desk(a=a, b=2, c=2) for a in (1, 1.4, 3)])
    assert reasons == [None, "a is 1.4, and training saw only 1 and 3", None]


def test_a_surrogate_is_no_surer_than_the_data_of_a_fitted_model():
    class Fitted(desim.Model):
        x: float = 0.0

        def _runs_of_data(self, output):
            return 25

    rng = np.random.default_rng(0)
    models = [Fitted(x=x) for x in np.linspace(-1, 1, 40)]
    runs = [model.x + rng.normal(size=400) for model in models]
    net = surrogate.GMM.fit(desim.Samples(models, {"y": runs}), "y", seed=0)
    assert net.estimate(Fitted(), "y").half_width == pytest.approx(1.96 / 5, rel=0.1)


@pytest.mark.filterwarnings("ignore::surrogate.CommonNumbersWarning")
def test_noise_that_all_designs_share_is_known_only_from_their_few_runs():
    """Three runs' mean is Student's on two degrees of freedom, and so is the error."""
    models, centre, held = SPACE.sample(24, seed=0), Desk(a=2, b=2, c=2), []
    for seed in range(25):
        runs = desim.Simulator(workers=1).sample(models, 3, seed=seed)
        found = surrogate.GMM.fit(runs, "cost", seed=0).estimate(centre, "cost")
        held.append(found.low <= centre.mean <= found.high)
    assert sum(held) >= 22
