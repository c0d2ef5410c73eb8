"""Training designs that are many, wide, repeated or on a grid."""

import dataclasses

import numpy as np
import pytest
import torch

import desim
import surrogate
from surrogate.gp import sparse
from surrogate.gp.kernels import AdditiveMatern
from surrogate.gp.regression import GaussianProcess
from surrogate.metamodels.data.dataset import Dataset
from surrogate.metamodels.heads.mean import gaussian_process, process_fit, regression
from tests.metamodels.models import trees


class Plate(desim.Model):
    x: tuple = ()


def plates(points):
    return [Plate(x=row) for row in points.tolist()]


def height(points):
    return 3 + np.sin(5 * points[:, 0]) + points[:, 0] * points[:, 1] ** 2


def fitted(points, noise=0.0, truth=height, **options):
    runs = truth(points)[:, None]
    runs = runs + noise * np.random.default_rng(0).normal(size=(len(points), 3))
    samples = desim.Samples(plates(points), {"y": runs})
    return surrogate.GMM.fit(samples, "y", seed=0, **options)


def error(net, d=2, truth=height):
    points = np.random.default_rng(1).uniform(0.05, 0.95, (200, d))
    return np.abs(net.estimate(plates(points), "y").value - truth(points)).mean()


GRID = np.stack(np.meshgrid(np.linspace(0, 1, 9), np.linspace(0, 1, 5)), 2).reshape(
    -1, 2
)
RANDOM = np.random.default_rng(2).random((40, 2))


@pytest.mark.parametrize(
    "points",
    [GRID, np.vstack([GRID, GRID[:15] + 1e-9]), np.vstack([RANDOM, RANDOM + 1e-4])],
    ids=["grid", "grid with copies", "every design twice"],
)
def test_intervals_hold_between_the_designs_without_a_warning(points):
    inside = np.random.default_rng(1).uniform(0.05, 0.95, (200, 2))
    found, truth = fitted(points).estimate(plates(inside), "y"), height(inside)
    covered = np.mean((found.low <= truth) & (truth <= found.high))
    assert covered >= 0.95 - 2 * np.sqrt(0.95 * 0.05 / 20)  # 20 designs calibrate it
    assert np.abs(found.value - truth).mean() < 0.01 * truth.std()


def test_no_copy_of_a_held_out_graph_is_trained_on():
    models = trees(40, 0, sizes=(3, 7))
    copies = [m.replace(weights=[w * 1.0001 for w in m.weights]) for m in models]
    samples = desim.Samples(models + copies, {"y": np.arange(80.0)})
    data = Dataset.prepare(samples, {"y": True}, structure="varying", seed=0)
    assert len(data.held) == 20
    assert not {*data.held % 40} & {*data.train % 40}
    assert len(data.train) >= 30  # 40, but for trees that are alike by chance


@pytest.fixture
def few_inducing_points(monkeypatch):
    for module in (sparse, gaussian_process, process_fit, regression):
        monkeypatch.setattr(module, "INDUCING", 60)


@pytest.mark.usefixtures("few_inducing_points")
def test_the_sparse_process_is_near_the_exact_one_and_leaves_out_exactly():
    rng, kernel = np.random.default_rng(0), AdditiveMatern()
    points, new = torch.tensor(rng.normal(size=(2, 90, 2)))
    values = points.sum(1).sin() + 0.3 * torch.tensor(rng.normal(size=90))
    arguments = kernel, points, values, torch.full_like(values, 0.09), kernel.initial(2)
    groups = torch.arange(60) // 3
    correlation = 0.5 * (groups[:, None] == groups) + 0.5 * torch.eye(60).double()
    process = sparse.SparseProcess(*arguments, correlation)
    exact = GaussianProcess(*arguments, torch.block_diag(correlation, torch.eye(30)))
    (mean, sd), (exact_mean, exact_sd) = process.predict(new), exact.predict(new)
    assert ((mean - exact_mean) / exact_sd).abs().mean() < 0.2
    assert (sd / exact_sd - 1).abs().mean() < 0.1
    assert (process.smoothed() - exact.smoothed()).abs().mean() < 0.2 * exact_sd.mean()

    clusters = torch.arange(90).clamp(max=88)  # the last two go together
    rest = dataclasses.replace(
        process, points=points[:88], values=values[:88], noise=process.noise[:88]
    )
    left_out = tuple(part[88:] for part in process.left_out(clusters))
    torch.testing.assert_close(left_out, rest.predict(points[88:]))


@pytest.mark.usefixtures("few_inducing_points")
def test_more_designs_do_no_harm_and_a_sparse_process_is_saved(tmp_path):
    points = np.random.default_rng(3).random((240, 2))
    nets = [fitted(points[:n], 0.3, epochs=3) for n in (60, 61, 240)]
    exact, one_more, many = map(error, nets)
    assert one_more < 1.15 * exact
    assert many < 0.75 * exact  # four times the runs would halve a parametric error
    nets[-1].save(tmp_path / "net.desim")
    assert error(surrogate.load(tmp_path / "net.desim")) == pytest.approx(many)


@pytest.mark.usefixtures("few_inducing_points")
@pytest.mark.filterwarnings("ignore::surrogate.ExtrapolationWarning")
def test_networks_take_over_where_they_are_clearly_better():
    def ridge(points):
        return 1 + np.abs(points @ [1, -1, 1, -1, 1, -1])

    net = fitted(np.random.default_rng(4).random((600, 6)), truth=ridge, epochs=40)
    assert "networks" in net.report.title
    assert error(net, 6, ridge) < 0.1  # the mean of all is 0.34 off


@pytest.mark.filterwarnings("ignore::surrogate.ExtrapolationWarning")
def test_many_idle_parameters_leave_the_error_below_a_labels():
    net = fitted(np.random.default_rng(5).random((150, 30)), 0.3)
    assert error(net, 30) < 0.3 / np.sqrt(3) * np.sqrt(2 / np.pi)
