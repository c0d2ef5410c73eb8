import numpy as np
import pytest
from scipy import stats

from benchmarks.intervals.coverage import autoregressive, mean_wait, waits
from desim import analysis


def test_warm_up_is_the_minimum_of_the_mser_statistic():
    rng = np.random.default_rng(0)
    paths = np.array([autoregressive(rng, 1003, start=60) for _ in range(4)])
    means = paths.mean(axis=0)[:1000].reshape(-1, 5).mean(axis=1)
    by_definition = [means[d:].var() / (200 - d) for d in range(101)]
    assert analysis.warm_up(paths) == 5 * np.argmin(by_definition) > 0
    assert analysis.warm_up(paths + 1e9) == analysis.warm_up(paths)


def test_warm_up_takes_padded_and_ragged_paths():
    path = np.r_[np.full(50, 30.0), np.tile([0, 1], 225)]
    padded = np.array([path, np.r_[path[:400], np.full(100, np.nan)]])
    assert analysis.warm_up(padded) == analysis.warm_up([path, path[:400]]) == 50
    assert analysis.warm_up([0.1] * 100) == 0
    with pytest.raises(ValueError, match="before its end, the first at 3"):
        analysis.warm_up(np.r_[path[:3], np.nan, path])


def test_an_overloaded_queue_never_settles():
    path = waits(np.random.default_rng(1), 1.2, 5000, empty=True)
    with pytest.warns(analysis.ShortRunWarning, match="not settled"):
        analysis.warm_up(path)
    with pytest.warns(analysis.ShortRunWarning, match="too short"):
        assert analysis.batch_means(path).high == np.inf
    with pytest.warns(analysis.ShortRunWarning, match="too few for 30 batches"):
        analysis.batch_means(path, batches=30)
    with pytest.warns(analysis.ShortRunWarning):
        assert np.isnan(analysis.effective_sample_size(path))


def test_autocorrelation_and_effective_size_of_ar1():
    path = autoregressive(np.random.default_rng(2), 200_000)
    expected = 0.9 ** np.arange(21)
    assert analysis.autocorrelation(path, lags=20) == pytest.approx(expected, abs=0.02)
    assert analysis.effective_sample_size(path) == pytest.approx(200_000 / 19, rel=0.1)
    assert analysis.effective_sample_size([2.5] * 10) == 10
    with pytest.raises(ValueError, match="constant"):
        analysis.autocorrelation([2.5] * 10)


def test_batch_means_cover_the_steady_state_wait():
    rng = np.random.default_rng(3)
    found = [analysis.batch_means(waits(rng, 0.5, 10_000)) for _ in range(400)]
    covered = np.mean([each.low <= mean_wait(0.5) <= each.high for each in found])
    assert covered == pytest.approx(0.95, abs=3 * np.sqrt(0.95 * 0.05 / 400))
    # The asymptotic variance of the mean wait at this load is 7.25 (Daley, 1968).
    ideal = 1.96 * np.sqrt(7.25 / 10_000)
    assert np.median([each.half_width for each in found]) < 1.25 * ideal


def test_a_given_number_of_batches_is_students_interval_on_their_means():
    path = np.random.default_rng(4).normal(size=1003)
    found = analysis.batch_means(path, batches=10)
    means = path[3:].reshape(10, 100).mean(axis=1)
    ends = stats.ttest_1samp(means, 0).confidence_interval()
    assert (found.low, found.high, found.n) == pytest.approx((*ends, 10))


def test_constant_and_short_paths():
    constant = analysis.batch_means([0.1] * 33)
    assert (constant.value, constant.half_width) == (pytest.approx(0.1), 0)
    for function in (analysis.batch_means, analysis.warm_up):
        with pytest.raises(ValueError, match="3 values, too few"):
            function([1, 2, 3])


@pytest.mark.filterwarnings("ignore::desim.analysis.ShortRunWarning")
@pytest.mark.parametrize(("load", "n"), [(0.8, 200), (0.95, 1000), (0.9, 5000)])
def test_a_short_run_without_its_warm_up_still_covers(load, n):
    rng, held = np.random.default_rng(n), []
    for _ in range(300):
        path = waits(rng, load, n, empty=True)
        found = analysis.batch_means(path[analysis.warm_up(path) :])
        held.append(found.low <= mean_wait(load) <= found.high)
    assert np.mean(held) > 0.95 - 3 * np.sqrt(0.95 * 0.05 / 300)


def test_an_overshoot_is_part_of_the_warm_up():
    steps = np.arange(2000)
    path = 10 - 10 * np.exp(-steps / 100) * np.cos(steps / 15)
    assert analysis.warm_up(path + np.random.default_rng(0).normal(0, 0.3, 2000)) > 200
