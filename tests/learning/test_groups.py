import numpy as np
import pytest
import torch

from surrogate.gp.kernels import AdditiveMatern
from surrogate.gp.regression import GaussianProcess
from surrogate.metamodels.data.common_numbers import Groups


@pytest.mark.parametrize("planted", [0.0, 0.5, 0.9])
def test_a_planted_correlation_is_found(planted):
    rng, ids = np.random.default_rng(0), np.arange(600) // 3
    shared, own = rng.normal(size=(200, 5))[ids], rng.normal(size=(600, 5))
    runs = 2 * (planted**0.5 * shared + (1 - planted) ** 0.5 * own)
    groups = Groups(ids.astype(float), np.ones(600), runs)
    sd, correlation = groups.shared_noise(rng.normal(size=(600, 2)), np.full(600, 1.5))
    mates = (ids[:, None] == ids) & ~np.eye(600, dtype=bool)
    # There are 800 independent triples.
    assert correlation[mates].mean() == pytest.approx(planted, abs=3 / 800**0.5)
    assert sd.mean() == pytest.approx(2, rel=3 / 1600**0.5)
    assert not correlation[ids[:, None] != ids].any()


def test_a_left_out_design_takes_its_group_with_it():
    rng, ids = np.random.default_rng(0), torch.arange(30) // 3
    points, values = (
        torch.tensor(rng.normal(size=(30, 2))),
        torch.tensor(rng.random(30)),
    )
    kernel = AdditiveMatern()
    noise, settings = torch.tensor(rng.uniform(0.1, 0.3, 30)), kernel.initial(2)
    ties = 0.8 * (ids[:, None] == ids).double() + 0.2 * torch.eye(30).double()
    mean, sd = GaussianProcess(kernel, points, values, noise, settings, ties).left_out()
    rest = GaussianProcess(
        kernel, points[3:], values[3:], noise[3:], settings, ties[3:, 3:]
    )
    torch.testing.assert_close((mean[:3], sd[:3]), rest.predict(points[:3]))
