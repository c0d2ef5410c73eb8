"""Posteriors of unknown parameters, against ones that are known exactly."""

import numpy as np
import pandas as pd
import pytest

import desim
import surrogate
from surrogate.learning.inference.observed import ObservedData

SIM = desim.Simulator(workers=1)


class Line(desim.Model):
    cut: float = 2.0
    sew: float = 2.0
    paint: float = 2.0
    layout: str = "row"

    def run(self, env, streams):
        noise = streams["noise"].normal(0, 0.3, 2)
        return {
            "total": self.cut + self.sew + noise[0],
            "walk": {"row": 5, "ring": 8, "cell": 8.1}[self.layout] + noise[1],
            "repair": self.cut * streams["repair"].gamma(4, 1 / 4),
            "path": noise,
        }


TIMES = desim.Space(Line, dict.fromkeys(["cut", "sew", "paint"], desim.Real(1, 3)))
CUT = desim.Space(Line, cut=desim.Real(1, 3))


@pytest.fixture(scope="module")
def ridge():
    """Only the sum is seen, so its posterior is normal, about 4 with an error of 0.1."""
    return surrogate.infer_parameters(
        TIMES, {"total": (4.0, 0.1)}, SIM, budget=400, rounds=2, seed=0
    )


def test_a_mean_with_its_error_gives_the_normal_posterior(ridge):
    total = ridge.draws["cut"] + ridge.draws["sew"]
    # The surrogate's error is about 0.3 / sqrt(200), and widens the posterior a little.
    assert total.mean() == pytest.approx(4, abs=0.07)
    assert 0.09 < total.std() < 0.125


def test_it_names_what_the_data_cannot_tell(ridge):
    assert ridge.confounded == [("cut", "sew")] and ridge.uninformed == ["paint"]
    assert "cannot tell cut and sew apart" in str(ridge)
    paint = ridge.estimate("paint", level=0.5)
    assert (paint.low, paint.high) == pytest.approx((1.5, 2.5), abs=0.15)


def test_later_runs_go_where_the_posterior_lies(ridge):
    gaps = np.abs([model.cut + model.sew - 4 for model in ridge.samples.models])
    assert ridge.samples.counts.sum() == 400
    assert gaps[-30:].mean() < 0.25 < 0.5 < gaps[:30].mean()


def test_its_models_carry_the_uncertainty_into_a_comparison(ridge):
    now = ridge.models(100, seed=0)
    plans = {"now": now, "halved": [each.replace(cut=each.cut / 2) for each in now]}
    gain = desim.analysis.compare(plans, "total", SIM, n=4, level=0.8, seed=0)
    found = gain.difference("now", "halved")  # half of a cut that is even on (1, 3)
    assert (found.low, found.high) == pytest.approx((0.6, 1.4), abs=0.12)


def test_raw_observations_give_the_exact_posterior():
    days = 2 * np.random.default_rng(1).gamma(4, 1 / 4, 15)
    found = surrogate.infer_parameters(
        CUT, pd.DataFrame({"repair": days}), SIM, budget=600, rounds=1, seed=0
    ).draws["cut"]
    cut = np.linspace(1, 3, 500)
    weights = np.exp(-4 * (len(days) * np.log(cut) + days.sum() / cut))
    mean = np.average(cut, weights=weights)
    sd = np.sqrt(np.average((cut - mean) ** 2, weights=weights))
    assert found.mean() == pytest.approx(mean, abs=0.6 * sd)
    assert 0.8 * sd < found.std() < 1.35 * sd


class Pair(desim.Model):
    """Two outputs whose noise has a correlation of 0.95."""

    a: float = 1.5
    b: float = 2.5

    def run(self, env, streams):
        shared, own = streams["day"].normal(size=2)
        return {"x": self.a + shared, "y": self.b + 0.95 * shared + 0.31 * own}


def test_lists_of_one_length_need_not_be_of_the_same_days():
    x, y = (SIM.sample(Pair(), 30, seed=k)[name] for k, name in enumerate("xy"))
    space = desim.Space(Pair, a=desim.Real(0, 4), b=desim.Real(0, 4))
    draws = surrogate.infer_parameters(
        space, {"x": list(x), "y": list(y)}, SIM, budget=400, rounds=1, seed=0
    ).draws
    exact = np.sqrt(2 / 30)  # taken as pairs, they would give a fifth of this
    assert 0.8 * exact < (draws["b"] - draws["a"]).std() < 1.5 * exact


def test_correlated_observations_count_for_fewer():
    days = np.random.default_rng(0).normal(4, 0.3, 40)
    with pytest.warns(desim.DependenceWarning, match="correlated"):
        [(_, _, error)] = ObservedData.of({"total": days.repeat(5)}).summaries
    assert error == pytest.approx(0.3 / np.sqrt(40), rel=0.35)
    with pytest.raises(ValueError, match="drifts"):
        ObservedData.of({"total": days + np.arange(40)[::-1] / 4})


def test_a_probability_pins_a_parameter_down():
    """Exactly, the cut is 2.00 ± 0.09. The surrogate's error is about as large again."""
    observed = {desim.Probability("repair", below=2): (0.567, 0.035)}
    found = surrogate.infer_parameters(CUT, observed, SIM, budget=600, seed=0)
    cut = found.estimate("cut", level=0.68)  # the prior's half-width is 0.68
    assert cut.low < 2 < cut.high and 0.09 < cut.half_width < 0.2


def test_a_choice_under_a_rule():
    space = desim.Space(
        Line,
        layout=desim.Choice(["row", "ring", "cell"]),
        cut=desim.Integer(1, 4),
        where=lambda p: p["cut"] < 4,
    )
    found = surrogate.infer_parameters(
        space, {"walk": (8.05, 0.3)}, SIM, budget=150, seed=0
    )
    shares = found.probabilities("layout")
    assert set(shares.index) == {"ring", "cell"} and shares.max() < 0.65
    assert set(found.draws["cut"]) == {1, 2, 3}


def test_it_says_when_no_value_fits():
    with pytest.warns(surrogate.MisfitWarning, match="-3 was observed"):
        found = surrogate.infer_parameters(
            CUT, {"repair": (-3.0, 0.1)}, SIM, budget=150, seed=0
        )
    assert not found.fits and found.nearest["cut"] < 1.2
    with pytest.raises(ValueError, match="no value of the parameters fits"):
        found.models()


@pytest.mark.parametrize(
    ("observed", "said"),
    [
        ({"totl": (4, 0.1)}, "totl.*total"),
        ({"path": (0, 0.1)}, "'path' is a path"),
        ({"total": 4.0}, "its standard error"),
        ({"total": (4, 0)}, "above 0"),
        ({"total": [4, 0.1]}, "or a tuple"),
        ({}, "pass outputs mapped to"),
    ],
)
def test_mistakes_are_named_before_the_budget_is_spent(observed, said):
    simulator = desim.Simulator(workers=1)
    with pytest.raises(
        (KeyError, TypeError, ValueError, desim.Unsupported), match=said
    ):
        surrogate.infer_parameters(CUT, observed, simulator, seed=0)
    assert not simulator.simulated
