"""The estimators behind ``desim.extract``, on values with a known distribution."""

import numpy as np
import pytest

from desim import Empirical, Exponential, Lognormal, Schedule, Triangular
from desim.extraction.estimation.arrivals import found_stream
from desim.extraction.estimation.durations import completed, distribution_of
from desim.models import Gaps


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize(
    "given",
    [Lognormal(mean=10, sd=4), Triangular(low=1, mode=2, high=6), Empirical([1, 2, 3])],
)
def test_a_known_family_is_found_with_its_round_numbers(given, rng):
    assert distribution_of(given.sample(rng, 20_000)) == given


def test_any_other_shape_is_a_short_table_with_the_same_mean(rng):
    times = np.maximum(1, rng.normal(3, 4, 5_000))
    table = distribution_of(times)
    assert len(table.values) <= 60 and table.mean == pytest.approx(times.mean(), 1e-4)
    assert table.sd == pytest.approx(times.std(), 0.01)


def test_times_that_the_end_of_a_run_cut_are_not_too_short(rng):
    times, left = rng.exponential(10, 8_000), rng.uniform(0, 60, 8_000)
    whole = times[times <= left]
    estimated, _ = completed(whole, left[times > left], rng)
    assert whole.mean() < 8.5
    assert np.append(whole, estimated).mean() == pytest.approx(10, abs=0.5)


def test_poisson_rates_that_repeat_each_day(rng):
    rates = Schedule({0: 0, 8: 10, 16: 2}, period=24)
    runs = [rates.arrival_times(rng, 24 * 7) for _ in range(10)]
    found = found_stream(runs, 24 * 7, rng).later
    assert (found.period, found.times) == (24, rates.times)
    assert found.values == pytest.approx(rates.values, rel=0.12)


def test_regular_gaps_whose_mean_follows_the_clock(rng):
    gaps = Gaps(Lognormal(mean=1, sd=0.2), rates=Schedule({0: 1, 30: 0.25}))
    found = found_stream(
        [gaps.arrival_times(rng, 100) for _ in range(30)], 100, rng
    ).later
    assert found.rates.times == (0, 30) and found.gap.sd == pytest.approx(0.2, abs=0.03)
    assert found.rates.values == pytest.approx((1, 0.25), rel=0.04)


def test_one_more_comes_after_closing_if_the_code_tests_before_it_waits(rng):
    def day():
        times = np.cumsum(rng.exponential(2, 200))
        return times[: np.searchsorted(times, 100) + 1]

    found = found_stream([day() for _ in range(30)], np.inf, rng).later
    assert type(found.gap) is Exponential and found.rates == Schedule({0: 1, 100: 0})
