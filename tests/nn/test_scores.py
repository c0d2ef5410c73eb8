import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from surrogate.nn.recurrent.scores import EDGE, NormalScores

GRID = np.linspace(-EDGE, EDGE, 2001)


def test_a_normal_score_gives_the_distribution_of_the_data():
    truth = stats.gamma(2, scale=3)
    scores = NormalScores.fit(truth.rvs(20_000, random_state=1))
    z = np.linspace(-2.5, 2.5, 50)
    assert np.abs(truth.cdf(scores.value(z)) - stats.norm.cdf(z)).max() < 0.012
    assert scores.moments() == pytest.approx((truth.mean(), truth.std()), rel=0.03)


def test_an_atom_keeps_its_share():
    rng = np.random.default_rng(0)
    low, high = NormalScores.fit(
        np.r_[np.zeros(300), rng.exponential(1, 700)]
    ).interval([0])
    assert stats.norm.cdf(high) - stats.norm.cdf(low) == pytest.approx(0.3, abs=0.002)


def test_batch_sizes_stay_the_sizes_that_were_seen():
    assert set(NormalScores.fit([1, 6, 12] * 10).value(GRID)) == {1, 6, 12}


@given(
    st.lists(
        st.floats(-1e9, 1e9) | st.integers(0, 5).map(float), min_size=1, max_size=200
    )
)
def test_any_data_gives_a_monotone_map_within_its_bounds(data):
    low, high = min(data), max(data) + 1
    scores = NormalScores.fit(data, low, high)
    values = scores.value(GRID)
    assert (np.diff(scores.knots) >= 0).all() and (np.diff(scores.values) >= 0).all()
    assert low <= values.min() and values.max() <= high
    assert np.isfinite(scores.score(data)).all()


@pytest.mark.parametrize(
    "truth", [stats.norm(), stats.lognorm(1), stats.lognorm(2), stats.lomax(3)]
)
def test_pareto_tails_go_on_as_the_data_do(truth):
    fits = [
        NormalScores.fit(truth.rvs(2000, random_state=seed), pareto_tails=True)
        for seed in range(40)
    ]
    far = np.median([fit.value(stats.norm.isf(5e-6)) for fit in fits])
    assert 0.7 < far / truth.isf(5e-6) < 1.5
