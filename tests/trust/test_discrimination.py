import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.signal import lfilter

from desim import DependenceWarning
from surrogate.trust.discrimination import classifier_test, discriminator_test


def ar1(rng, phi, n, steps=40):
    shocks = rng.standard_normal((n, 30 + steps))
    return lfilter([np.sqrt(1 - phi**2)], [1, -phi], shocks)[:, 30:]


def test_p_values_of_a_true_model_are_uniform():
    rng = np.random.default_rng(0)
    tests = [
        classifier_test(ar1(rng, 0.5, 60), ar1(rng, 0.5, 90), seed=s) for s in range(40)
    ]
    assert stats.kstest([test.p_value for test in tests], "uniform").pvalue > 0.01


def test_a_wrong_autocorrelation_is_rejected_and_named():
    rng = np.random.default_rng(0)
    test = classifier_test(ar1(rng, 0.5, 200), ar1(rng, 0.3, 200), seed=0)
    assert test.rejected and test.report["feature"][0] == "value: lag-1 correlation"


def test_a_long_series_needs_a_window():
    rng = np.random.default_rng(0)
    (real,), (simulated,) = ar1(rng, 0.6, 1, 3000), ar1(rng, 0.0, 1, 5000)
    assert classifier_test(real, simulated, window=40, seed=0).rejected
    with pytest.warns(DependenceWarning, match="window="):
        classifier_test(real, simulated, seed=0)


@pytest.mark.filterwarnings("ignore::desim.DependenceWarning")
def test_correlated_cases_do_not_reject_a_true_model():
    rng = np.random.default_rng(0)
    tests = [classifier_test(*ar1(rng, 0.98, 2, 8000), seed=seed) for seed in range(6)]
    assert sum(test.rejected for test in tests) <= 1


def test_paths_that_differ_only_in_length():
    rng = np.random.default_rng(0)
    real, simulated = ([rng.random(n) for n in rng.poisson(m, 150)] for m in (4, 8))
    assert classifier_test(real, simulated, seed=0).rejected


def test_columns_are_matched_by_name_and_their_dependence_counts():
    rng = np.random.default_rng(0)
    a, b, c = rng.standard_normal((3, 600))
    real = pd.DataFrame({"x": a, "y": 5 + 0.8 * a + 0.6 * b})
    test = classifier_test(real, pd.DataFrame({"y": 5 + c, "x": b}), seed=0)
    assert test.rejected and test.report["feature"][0] == "y times x"


def test_identical_constants_are_not_told_apart():
    assert not classifier_test(np.ones(50), np.ones(50), seed=0).rejected


@pytest.mark.parametrize(("shift", "valid"), [(0.0, True), (1.0, False)])
def test_the_discriminator_measures_the_difference(shift, valid):
    rng = np.random.default_rng(0)
    test = discriminator_test(
        rng.normal(0, 1, 3000), rng.normal(shift, 1, 3000), seed=0
    )
    assert test.valid is valid
    assert test.difference.value == pytest.approx(stats.norm.cdf(shift) - 0.5, abs=0.06)


def test_little_data_validates_nothing():
    rng = np.random.default_rng(0)
    test = discriminator_test(rng.random(30), rng.random(30), seed=0)
    assert not test.valid and "more cases" in repr(test)


@pytest.mark.parametrize(
    ("simulated", "message"),
    [
        (np.ones((5, 4)), "has 5 cases"),
        ([], "has 0 cases"),
        (np.ones((50, 3)), "make them alike"),
        (np.full((50, 4), np.inf), "infinite"),
    ],
)
def test_bad_samples_are_refused(simulated, message):
    with pytest.raises(ValueError, match=message):
        classifier_test(np.ones((50, 4)), simulated)
