import math

import numpy as np
import pytest
import torch

import desim
import surrogate
from surrogate.gp.kernels import BIAS, GAIN, tangent_kernel


def test_the_kernel_is_that_of_a_wide_network():
    generator, width = torch.Generator().manual_seed(0), 1_000
    shapes = [(2, width), (width,), (width, width), (width,), (width,), ()]
    x = torch.tensor([[0.3, -0.8], [0.5, 0.1], [-1.0, 0.9]])

    def empirical():
        weights = [torch.randn(s, generator=generator).requires_grad_() for s in shapes]
        a, b, c, d, e, f = weights
        gain, bias = math.sqrt(GAIN / width), math.sqrt(BIAS)
        h = (gain * (x @ a + bias * b).erf() @ c + bias * d).erf()
        slopes = [
            torch.cat(
                [g.ravel() for g in torch.autograd.grad(y, weights, retain_graph=True)]
            )
            for y in gain * h @ e + bias * f
        ]
        return torch.stack(slopes) @ torch.stack(slopes).T

    found = torch.stack([empirical() for _ in range(8)]).numpy()
    own = x.square().sum(dim=1)
    limit = tangent_kernel(x @ x.T, own[:, None], own, depth=2).numpy()
    assert (np.abs(found.mean(axis=0) - limit) < 4 * found.std(axis=0) / 8**0.5).all()


class Bowl(desim.Model):
    x: tuple = (0, 0, 0)
    lanes: tuple = ()

    def run(self, env, streams):
        wrong = len(set(self.lanes) ^ {1, 4})
        noise = 0.1 * streams["noise"].normal()
        return {"y": np.square(self.x - 0.3).sum() + wrong + noise, "first": self.x[0]}


def search(**options):
    space = desim.Space(
        Bowl,
        x=desim.Real(-2, 2, size=3),
        lanes=desim.Subset(range(5)),
        where=lambda p: 0 not in p["lanes"],
    )
    simulator = desim.Simulator(workers=1)
    method = surrogate.NTKUCB(designs=80)
    best = desim.minimize(
        "y", space, simulator, method=method, budget=600, seed=0, **options
    )
    assert simulator.simulated <= 600
    assert all(0 not in lanes for lanes in best.history["lanes"])
    return best


def test_it_finds_the_optimum_of_a_mixed_space_from_few_designs():
    best = search()  # a random design comes this close once in 7,000
    assert best.params["lanes"] == (1, 4)
    assert np.linalg.norm(best.params["x"] - 0.3) < 0.33


def test_it_stops_at_a_constraint():
    best = search(constraints=[desim.Mean("first") >= 1])
    assert best.feasible
    assert best.params["x"][0] < 1.2


def test_a_small_space_ends_when_all_is_seen():
    space = desim.Space(Bowl(x=np.zeros(3)), lanes=desim.Subset([1, 2]))
    best = desim.minimize("y", space, method=surrogate.NTKUCB(), budget=100, seed=0)
    assert best.params == {"lanes": (1,)}


@pytest.mark.parametrize("bad", [{"designs": 10**6}, {"depth": 0}, {"exploration": -1}])
def test_bad_settings_are_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        surrogate.NTKUCB(**bad)
