import numpy as np
import pytest
from matplotlib.figure import Figure

import desim
from benchmarks.intervals.coverage import autoregressive
from desim import analysis, plots
from tests.analysis.models import Noisy

VALUES = np.random.default_rng(0).normal(10, 1, 100)
PATH = autoregressive(np.random.default_rng(1), 8000)
DOLLARS = r"cost in $\x or $k"


@pytest.fixture
def ax():
    figure = Figure()
    yield figure.add_subplot()
    figure.draw_without_rendering()  # a label that is read as a formula fails here


def test_welch(ax):
    paths = np.tile(np.r_[40.0, 30, 20, 10, 5, np.zeros(95)], (3, 1))
    assert plots.welch(paths, window=2, label=DOLLARS, ax=ax) is ax
    _, smooth, cut = ax.lines
    assert smooth.get_ydata()[:4].tolist() == [40, 30, 21, 13]
    assert cut.get_xdata()[0] == 5


def test_correlogram(ax):
    plots.correlogram(PATH, lags=5, ax=ax)
    tops = [segment[1, 1] for segment in ax.collections[0].get_segments()]
    assert tops == pytest.approx(0.9 ** np.arange(6), abs=0.05)


def test_batches(ax):
    plots.batches(PATH, label=DOLLARS, ax=ax)
    assert ax.patches[0].get_data().values.mean() == pytest.approx(
        PATH.mean(), abs=0.01
    )


def test_convergence(ax):
    counts, means = plots.convergence(VALUES, label=DOLLARS, ax=ax).lines[0].get_data()
    assert means == pytest.approx([VALUES[: int(n)].mean() for n in counts])


def test_histogram_with_an_unbounded_interval(ax):
    tail = analysis.quantile_interval(VALUES, 0.99)
    plots.histogram(VALUES, tail, label=DOLLARS, ax=ax)
    assert sum(bar.get_height() for bar in ax.containers[0]) == 100


def test_control_variate(ax):
    noise = np.random.default_rng(2).normal(0, 0.01, 100)
    x, y = (
        plots.control_variate(2 * VALUES + noise, VALUES, 10, ax=ax).lines[1].get_data()
    )
    assert y == pytest.approx(2 * x, abs=0.02)


def test_comparison(ax):
    models = {DOLLARS: Noisy(), "more": Noisy(mean=13)}
    tail = desim.Quantile("x", 0.99)
    plots.comparison(analysis.compare(models, tail, desim.Simulator(), n=10), ax=ax)
    assert ax.collections[0].get_offsets()[0, 0] == pytest.approx(3)


def test_sensitivity(ax):
    space = desim.Space(Noisy, sd=desim.Choice([0, 1]), mean=desim.Choice([0, 50]))
    plots.sensitivity(analysis.sobol_indices(space, "x", desim.Simulator()), ax=ax)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["mean", "sd"]


def test_design(ax):
    plots.design(analysis.factorial(Noisy(), mean=[1, 2], own=[3, 4]), ax=ax)
    assert ax.lines[0].get_xydata().tolist() == [[1, 3], [1, 4], [2, 3], [2, 4]]


def test_response(ax):
    models = analysis.factorial(Noisy(sd=0), own=[0, 1e-9], mean=[2, 1])
    plots.response(
        models, desim.Simulator().estimate(models, "x", n=2), "mean", "own", ax=ax
    )
    assert ax.containers[0][0].get_xydata().tolist() == [[1, 1], [2, 2]]
    assert len(ax.containers) == 2


def test_an_unbounded_estimate_is_not_drawn_as_an_exact_one(ax):
    models = analysis.factorial(Noisy(), mean=[1, 2])
    found = desim.Estimate(
        np.array([1.0, 2]), np.array([0.5, 1]), np.array([1.5, np.inf])
    )
    plots.response(models, found, "mean", ax=ax)
    ((start, end),) = ax.collections[-1].get_segments()
    assert start.tolist() == [2, 2] and end[1] > 2


def test_a_controlled_estimate_is_drawn_with_its_own_ends(ax):
    skewed = VALUES + np.random.default_rng(2).lognormal(0, 1.5, 100)
    found = analysis.control_variates(skewed, VALUES, 10)
    plots.control_variate(skewed, VALUES, 10, ax=ax)
    (bar,) = ax.collections[0].get_segments()
    assert bar[:, 1] == pytest.approx([found.low, found.high])
