import numpy as np
import pandas as pd
import pytest
from scipy import stats

import desim
from desim import analysis
from tests.analysis.models import Noisy

THREE = [Noisy(mean=mean, own=0.3) for mean in (10, 10.01, 12)]


def of_table(table, statistic="x", **options):
    samples = desim.Samples([desim.Model()] * len(table), {"x": table})
    return analysis.compare(samples, statistic, **options)


def test_two_scenarios_get_the_paired_t_interval():
    sim = desim.Simulator()
    found = analysis.compare(THREE[1:], "x", sim, n=40, seed=1)
    assert sim.simulated == 80
    low, high = sim.sample(THREE[1:], 40, seed=1)["x"]
    gap = found.difference("mean=12", "mean=10.01")
    ends = stats.ttest_rel(high, low).confidence_interval()
    assert gap == analysis.interval(high - low)
    assert gap.low < ends.low + 1e-9 and gap.high > ends.high - 1e-9
    assert gap.half_width == pytest.approx((ends.high - ends.low) / 2, rel=0.05)
    assert found.difference(0, 1).high == -gap.low


def test_independent_scenarios_of_equal_spread_get_tukeys_and_dunnetts_widths():
    table = np.random.default_rng(0).normal(size=(5, 5000))
    tukey = stats.studentized_range.ppf(0.95, 5, 10_000) / np.sqrt(5000)
    assert of_table(table).differences.half_width == pytest.approx(tukey, rel=0.04)
    low, high = stats.dunnett(*table[1:], control=table[0], rng=0).confidence_interval()
    against = of_table(table, baseline=0).differences
    assert against.half_width == pytest.approx((high - low) / 2, rel=0.04)


def test_common_random_numbers_narrow_the_differences():
    shared, apart = (
        analysis.compare(THREE, "x", desim.Simulator(), seed=1, common=common)
        for common in (True, False)
    )
    assert (apart.differences.half_width > 4 * shared.differences.half_width).all()
    assert set(shared.best()) == {"mean=10", "mean=10.01"}
    assert shared.best(maximize=True) == ["mean=12"]
    assert shared.report["verdict"] == ["unclear", "higher", "higher"]


@pytest.mark.parametrize(
    ("statistic", "truth"),
    [
        (desim.Quantile("x", 0.8), 1 + 0.5 * stats.norm.ppf(0.8)),
        (desim.Variance("x"), 1.25),
        (desim.Probability("x", above=1), 0.5 - stats.norm.sf(1)),
    ],
)
@pytest.mark.parametrize("shape", [(200,), (60, 5)])
def test_differences_of_other_statistics_cover(statistic, truth, shape):
    rng, held = np.random.default_rng(1), []
    for _ in range(200):
        shared = rng.normal(size=shape)
        gap = of_table(np.array([shared, 1 + 1.5 * shared]), statistic).differences[0]
        held.append(gap.low <= truth <= gap.high)
    assert np.mean(held) >= 0.95 - 3 * np.sqrt(0.95 * 0.05 / 200)


def test_identical_scenarios_and_failed_runs():
    row = np.random.default_rng(2).normal(size=30)
    same = of_table(np.array([row, row, row + 0.1]))
    assert same.differences.value == pytest.approx([0, 0.1, 0.1])
    assert same.differences.half_width == pytest.approx(0)
    never = of_table(np.array([row, row]), desim.Probability("x", above=9))
    assert never.differences.low < 0 < never.differences.high
    with pytest.warns(desim.MissingValuesWarning):
        gap = of_table(np.array([row, np.r_[np.nan, row[1:] + 1]])).differences[0]
    assert (gap.value, gap.n, gap.missing) == (pytest.approx(1), 29, 1)


def test_a_name_like_a_formula_stays_text_in_csv(tmp_path):
    named = {"=1+1": THREE[0], "<b>more</b>": THREE[2]}
    found = analysis.compare(
        named, "x", desim.Simulator(), n=20, baseline="=1+1", seed=0
    )
    found.save(tmp_path / "table.csv")
    assert pd.read_csv(tmp_path / "table.csv")["minus"].tolist() == ["'=1+1"]
    assert "<b>" not in found._repr_html_()


def test_mistakes():
    sim = desim.Simulator()
    with pytest.raises(ValueError, match="only one model"):
        analysis.compare(Noisy(), "x", sim)
    with pytest.raises(TypeError, match="needs an evaluator"):
        analysis.compare(THREE, "x")
    with pytest.raises(KeyError, match="did you mean 'mean=12'"):
        analysis.compare(THREE, "x", sim, baseline="mean = 12")
    assert sim.simulated == 0
