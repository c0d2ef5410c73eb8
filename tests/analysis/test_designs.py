import math

import numpy as np
import pytest

import desim
from desim import analysis
from tests.analysis.models import Noisy

BOX = desim.Space(Noisy, mean=desim.Real(0, 16), sd=desim.Integer(1, 4))
CUT = desim.Space(Noisy, BOX.variables, where=lambda p: p["mean"] < 4 * p["sd"])


def cells(models):
    return [(model.mean, model.sd) for model in models]


def test_factorial():
    expected = [(1, 5), (1, 6), (2, 5), (2, 6)]
    for base in (Noisy(), Noisy):
        assert cells(analysis.factorial(base, {"mean": [1, 2]}, sd=(5, 6))) == expected
    assert cells(analysis.factorial(BOX)) == [(0, 1), (0, 4), (16, 1), (16, 4)]
    assert cells(analysis.factorial(CUT, mean=[2, 8])) == [(2, 1), (2, 4), (8, 4)]
    with pytest.raises(ValueError, match="no combination"):
        analysis.factorial(CUT, mean=[16])
    with pytest.raises(ValueError, match="list of its levels"):
        analysis.factorial(Noisy(), mean=3)
    with pytest.raises(ValueError, match="4,000,000 combinations"):
        analysis.factorial(Noisy(), mean=range(2000), sd=range(2000))


@pytest.mark.parametrize("design", [analysis.latin_hypercube, analysis.sobol])
def test_each_stratum_has_its_share(design):
    means, sds = np.array(cells(design(BOX, 16, seed=0))).T
    assert sorted(np.floor(means)) == list(range(16))
    assert sorted(sds) == sorted([1, 2, 3, 4] * 4)
    assert design(BOX, 16, seed=0) == design(BOX, 16, seed=0) != design(BOX, 16, seed=1)


def test_sobol_heeds_where_and_can_be_extended():
    models = analysis.sobol(CUT, 50, seed=0)
    assert all(mean < 4 * sd for mean, sd in cells(models))
    assert analysis.sobol(CUT, 7, seed=0) == models[:7]
    with pytest.raises(ValueError, match="vary freely"):
        analysis.latin_hypercube(CUT, 5)


class Ishigami(desim.Model):
    a: float
    b: float
    c: float

    def run(self, env, streams):
        wave = math.sin(self.a) * (1 + 0.1 * self.c**4) + 7 * math.sin(self.b) ** 2
        return {"y": wave + streams["noise"].normal()}


def test_sobol_indices_of_the_ishigami_function():
    space = desim.Space(Ishigami, dict.fromkeys("abc", desim.Real(-math.pi, math.pi)))
    sim = desim.Simulator(workers=1)
    found = analysis.sobol_indices(space, "y", sim, points=2048, n=1, seed=0)
    assert sim.simulated == 2048 * 5
    for index, truth in [
        (found.first, [0.3139, 0.4424, 0]),
        (found.total, [0.5576, 0.4424, 0.2437]),
    ]:
        assert index.value == pytest.approx(truth, abs=0.04)
        assert ((index.low <= truth) & (truth <= index.high)).all()
    assert found.to_frame()["variable"].tolist() == ["a", "b", "c"]


@pytest.mark.parametrize("half_width", [0.2, math.inf])
def test_sobol_intervals_allow_for_a_surrogates_error(half_width):
    class Tilted:
        """It takes 2a + b for 1.85a + 1.25b + 0.1c, within the error that it states."""

        capabilities, simulated = frozenset(), 0

        def estimate(self, models, statistic, **options):
            y = np.array([1.85 * m.a + 1.25 * m.b + 0.1 * m.c - 0.1 for m in models])
            return desim.Estimate(y, y - half_width, y + half_width)

        def sample(self, models, n, **options):
            raise NotImplementedError

    space = desim.Space(Ishigami, dict.fromkeys("abc", desim.Real(0, 1)))
    found = analysis.sobol_indices(space, "y", Tilted(), points=1024, seed=0)
    truth = np.array([0.8, 0.2, 0])
    for index in (found.first, found.total):
        assert index.value[0] == pytest.approx(0.685, abs=0.02)
        assert ((index.low <= truth) & (truth <= index.high)).all()
        assert (index.high[2] < 0.1) == (half_width < math.inf)


def test_a_discrete_space_is_simulated_once_for_each_design():
    space = desim.Space(Noisy, mean=desim.Choice([0, 50]), own=desim.Choice([0, 1e-9]))
    sim = desim.Simulator()
    found = analysis.sobol_indices(space, "path", sim, n=5, seed=0)
    assert found.total.value == pytest.approx([1, 0], abs=0.05)
    assert sim.simulated == 4 * 5
    flat = desim.Space(Noisy(sd=0), own=desim.Choice([0]))
    with pytest.raises(ValueError, match="constant"):
        analysis.sobol_indices(flat, "x", sim)
