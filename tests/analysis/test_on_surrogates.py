import pytest

import desim
import surrogate
from desim import analysis
from tests.analysis.models import Noisy

SPACE = desim.Space(Noisy, mean=desim.Real(5, 15), sd=desim.Real(1, 2))
INNER = desim.Space(Noisy, mean=desim.Real(6, 14), sd=desim.Real(1.2, 1.8))
MODELS = [Noisy(mean=mean, sd=1.5) for mean in (7, 7.001, 12)]


@pytest.fixture(scope="module", params=["GMM", "GGMM"])
def net(request):
    models = SPACE.sample(60, seed=0)
    samples = desim.Simulator().sample(models, 20, seed=0, common=False)
    if request.param == "GMM":
        return surrogate.GMM.fit(samples, "x", structure="fixed", seed=0)
    return surrogate.fit(samples, outputs=["x"], structure="fixed", epochs=2, seed=0)


def test_compare_allows_for_the_surrogates_error(net):
    found = analysis.compare(MODELS, "x", net, n=10_000, seed=0, level=0.9)
    assert found.samples is None
    assert found.estimates == net.estimate(MODELS, "x", level=0.9)
    assert found.report["verdict"] == ["unclear", "higher", "higher"]
    assert found.difference(2, 0).low < 5 < found.difference(2, 0).high
    near = found.difference(1, 0)
    assert (
        near.low < 0.001 < near.high and near.half_width < found.estimates.half_width[0]
    )


def test_outside_the_trained_range_a_comparison_is_unclear(net):
    with pytest.warns(surrogate.ExtrapolationWarning):
        found = analysis.compare([MODELS[0], Noisy(mean=40, sd=1.5)], "x", net)
    assert found.differences.half_width[0] == float("inf")


def test_run_until_does_not_pretend_to_narrow_a_surrogates_interval(net):
    assert analysis.run_until(MODELS[0], "x", net, relative=0.5).reached
    with pytest.warns(analysis.PrecisionWarning, match="its own error"):
        found = analysis.run_until(MODELS[0], "x", net, relative=1e-4)
    assert (found.reached, found.n) == (False, 0)
    assert found == net.estimate(MODELS[0], "x")


def test_sobol_indices(net):
    found = analysis.sobol_indices(INNER, "x", net, points=64, seed=0)
    assert found.total.value == pytest.approx([1, 0], abs=0.05)
