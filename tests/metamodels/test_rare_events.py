import numpy as np
import pytest

import desim
import surrogate
from tests.metamodels.models import shops


class Plant(desim.Model):
    a: float = 1.0
    b: float = 1.0

    def as_graph(self):
        return desim.Graph(["plant"])


@pytest.mark.parametrize("seed", range(3))
def test_an_output_that_is_mostly_zero_keeps_its_mean(seed):
    rng = np.random.default_rng(seed)
    x = rng.uniform(1, 3, (300, 2))
    plants = [Plant(a=a, b=b) for a, b in x.tolist()]
    loss = (rng.random((300, 5)) < 0.02 * x[:, :1]) * rng.exponential(5, (300, 5))
    net = surrogate.GMM.fit(desim.Samples(plants, {"loss": loss}), "loss", seed=0)
    found, truth = net.estimate(plants, "loss"), 0.1 * x[:, 0]
    error = loss.std() / loss.size**0.5
    assert found.value.mean() == pytest.approx(loss.mean(), abs=2 * error)
    assert np.mean((found.low <= truth) & (truth <= found.high)) >= 0.93


def test_the_interval_of_a_mean_allows_for_events_that_were_not_held_out():
    """One loss of 100 in 150 runs. Even none would leave a mean of three possible."""
    models, losses = shops(30, 0), np.zeros((30, 5))
    losses[0, 0] = 100
    net = surrogate.GMM.fit(desim.Samples(models, {"loss": losses}), "loss", seed=0)
    found = net.estimate(models, "loss")
    assert (found.low == 0).all()
    assert (found.high >= 3 * 100 / 150).all()
