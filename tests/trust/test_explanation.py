import warnings

import matplotlib.pyplot as plt
import numpy as np
import pytest

import desim
import surrogate
from desim.models import ActivityNetwork, QueueingNetwork, Station
from tests.trust.models import Desk, Ward


class Formula:
    """An evaluator that is a closed form."""

    def __init__(self, function):
        self.function = function

    def estimate(self, models, statistic, **options):
        values = np.array([self.function(model) for model in models])
        return desim.Estimate(values, values, values)


def test_exact_values_of_a_product():
    """Of ab going from 1 to 6, a gets (1 + 3) / 2 and b gets (2 + 4) / 2."""
    found = surrogate.explain(
        Desk(a=2, b=3, c=2), "cost", Formula(lambda m: m.mean), baseline=Desk()
    )
    assert found.values == pytest.approx({"b": 3, "a": 2, "c": -0.5})
    assert list(found.values) == ["b", "a", "c"]
    assert (found.base, found.prediction) == (4, 8.5)


def test_sampled_orders_approach_the_exact_values():
    """The longest of parallel tasks is the airport game, solved by Littlechild and Owen."""
    means = np.arange(1.0, 15.0)
    exact = np.cumsum(1 / np.arange(14, 0, -1))
    found = surrogate.explain(
        ActivityNetwork(means=means),
        "makespan",
        Formula(lambda model: max(model.means)),
        baseline=ActivityNetwork(means=0 * means),
        evaluations=3_000,
        seed=0,
    )
    assert sum(found.values.values()) == pytest.approx(14)
    for i, value in enumerate(exact):
        assert (
            abs(found.values[f"means.{i}"] - value)
            <= 4 * found.errors[f"means.{i}"] + 0.05
        )


def test_values_add_up_to_a_surrogates_prediction(desk_net):
    desk = Desk(a=2.9, b=2.0, c=2.0)
    found = surrogate.explain(desk, "cost", desk_net, seed=0)
    assert found.base + sum(found.values.values()) == pytest.approx(
        desk_net.estimate(desk, "cost").value
    )
    assert next(iter(found.values)) == "a"


def test_a_planted_bottleneck_in_traced_code_is_found_and_drawn():
    model = Ward(porters=2, nurses=1, doctors=2, minutes=0.6)
    found = surrogate.explain(
        model, "stay", desim.Simulator(), baseline=Ward(), by="node", n=5, seed=0
    )
    assert next(iter(found.values)) == "scan"
    assert set(found.values) == {"door", "scan", "room"}
    ax = found.draw()
    assert any("scan" in text.get_text() for text in ax.texts)
    plt.close("all")


def test_a_planted_bottleneck_in_a_queueing_network():
    def line(*means):
        stations = {
            k: Station(service=desim.Exponential(mean=m))
            for k, m in zip("abc", means, strict=True)
        }
        return QueueingNetwork(
            stations=stations,
            arrivals={"a": desim.Exponential(mean=1)},
            routing={"a": {"b": 1}, "b": {"c": 1}},
            horizon=100,
            warm_up=0,
        )

    jackson = Formula(
        lambda m: sum(1 / (1 / s.service.mean - 1) for s in m.stations.values())
    )
    found = surrogate.explain(
        line(0.6, 0.9, 0.4), "sojourn", jackson, baseline=line(0.5, 0.5, 0.5), by="node"
    )
    assert found.values == pytest.approx({"b": 8, "a": 0.5, "c": -1 / 3})


def test_groups_and_mistakes():
    formula, model = Formula(lambda m: m.mean), Desk(a=2, b=3, c=2)
    found = surrogate.explain(
        model, "cost", formula, baseline=Desk(), by={"size": ["a", "b"]}
    )
    assert found.values == pytest.approx({"size": 5, "c": -0.5})
    with pytest.raises(ValueError, match="baseline="):
        surrogate.explain(model, "cost", formula)
    with pytest.raises(ValueError, match="nothing to explain"):
        surrogate.explain(model, "cost", formula, baseline=model)
    with pytest.raises(ValueError, match="did you mean 'tax'"):
        surrogate.explain(model, "cost", formula, baseline=Desk(), by={"t": "taxx"})


def test_it_does_not_warn_of_intervals_that_it_never_shows():
    class Lottery(desim.Model):
        prize: float = 1.0

        def run(self, env, streams):
            return {"won": self.prize * streams["luck"].lognormal(0, 3)}

    simulator, spread = desim.Simulator(workers=1), desim.Variance("won")
    with pytest.warns(desim.SkewWarning):
        variance = simulator.estimate(Lottery(), spread, seed=0).value
    with warnings.catch_warnings(action="error"):
        found = surrogate.explain(
            Lottery(prize=3), spread, simulator, baseline=Lottery(), seed=0
        )
    assert found.values == pytest.approx({"prize": 8 * variance})


def test_the_margin_holds_the_model_s_own_values(desk_net):
    model, baseline = Desk(a=2.8, b=2.5, c=1.2), Desk(a=1.3, b=1.5, c=2.7)
    why = surrogate.explain(model, "cost", desk_net, baseline=baseline)
    truth = {"a": 1.5 * 2.0, "b": 1.0 * 2.05, "c": 1 / 1.2 - 1 / 2.7}
    assert why.values == pytest.approx(truth, abs=why.margin)
    assert 0 < why.margin < 1
