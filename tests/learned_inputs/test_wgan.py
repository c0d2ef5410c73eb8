import numpy as np
import pytest
from scipy import stats

import surrogate
from surrogate import WGAN


@pytest.fixture(scope="module")
def days():
    """Poisson counts at a random daily rate: mean 10, and covariance 20."""
    rng = np.random.default_rng(0)
    return WGAN.fit(
        rng.poisson(rng.gamma(5, 2, (2000, 1)), (2000, 3)), seed=0, epochs=8
    )


def test_a_doubly_stochastic_process(days):
    counts = days.sample(np.random.default_rng(1), 20_000)
    assert (counts == counts.round()).all() and counts.min() >= 0
    np.testing.assert_allclose(np.cov(counts.T), 20 + 10 * np.eye(3), rtol=0.2)
    times = days.as_arrivals(2).arrival_times(np.random.default_rng(1), 6000)
    assert len(times) == pytest.approx(30_000, rel=0.05)


def test_it_learns_dependence_that_no_correlation_shows():
    rng = np.random.default_rng(0)
    x = rng.standard_normal(1024)
    wgan = WGAN.fit(np.c_[x, x**2 + rng.normal(0, 0.3, 1024)], seed=0, epochs=60)
    x, y = wgan.sample(rng, 5000).T
    assert stats.spearmanr(x**2, y).statistic > 0.6  # 0.86 in truth; 0 for a copula
    assert stats.kstest(x, "norm").statistic < 0.06


def test_one_column_is_a_distribution():
    rng = np.random.default_rng(0)
    wgan = WGAN.fit(rng.beta(2, 5, 3000), bounds=(0, 1), seed=0, epochs=1)
    assert stats.kstest(wgan.sample(rng, 20_000), "beta", (2, 5)).statistic < 0.035
    assert wgan.mean == pytest.approx(2 / 7, abs=0.01)
    assert isinstance(next(wgan.stream(rng)), float)


def test_a_saved_copy_draws_the_same(days, tmp_path):
    days.save(tmp_path / "days.desim")
    copy = surrogate.load(tmp_path / "days.desim")
    first, second = (x.sample(np.random.default_rng(2), 9) for x in (days, copy))
    assert copy == days and first.tolist() == second.tolist()


def test_text_is_refused():
    with pytest.raises(ValueError, match="use a NIM"):
        WGAN.fit(["a", "b"] * 20)
