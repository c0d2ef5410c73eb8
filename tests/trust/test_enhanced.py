import math

import numpy as np
import pytest

import desim
import surrogate
from benchmarks.cases.exact import exact_cdf, exact_mean
from benchmarks.intervals.trust import durations
from desim.models import ActivityNetwork

NETWORK = ActivityNetwork(means=[2, 3, 1, 2], edges=[(0, 2), (1, 2), (1, 3)])


def test_a_trained_predictor_narrows_the_interval():
    variants = desim.Space(NETWORK, means=desim.Real(1, 4, size=4)).sample(10, seed=0)
    pemc = surrogate.PEMC.fit("makespan", durations, variants, n=80, seed=0)
    found = pemc.estimate(NETWORK, n=200, draws=20_000, seed=1, level=0.999)
    plain = pemc.simulator.estimate(NETWORK, "makespan", n=200, seed=1, level=0.999)
    assert found.low <= exact_mean(NETWORK) <= found.high
    assert found.half_width < plain.half_width / 3
    assert pemc.report["variance explained"][0] > 0.9


@pytest.mark.parametrize(
    ("statistic", "truth"),
    [
        ("makespan", exact_mean(NETWORK)),
        (desim.Probability("makespan", below=5), exact_cdf(NETWORK, 5)),
    ],
)
def test_a_bad_predictor_keeps_the_coverage(statistic, truth):
    pemc = surrogate.PEMC(
        statistic, durations, lambda model, x: 40 + np.sin(x[:, 0]) - x[:, 1] / 4
    )
    found = [pemc.estimate(NETWORK, n=30, draws=60, seed=seed) for seed in range(120)]
    covered = np.mean([each.low <= truth <= each.high for each in found])
    assert covered >= 0.95 - 3 * math.sqrt(0.95 * 0.05 / 120)


def test_what_would_bias_it_or_break_the_coupling_is_refused():
    def stale(model, streams):
        return np.random.default_rng(streams.replication).random(2)

    def first(model, x):
        return x[:, 0]

    with pytest.raises(ValueError, match="only from the streams"):
        surrogate.PEMC("makespan", stale, first).estimate(NETWORK, n=20, seed=0)
    with pytest.raises(desim.Unsupported, match="simpy"):
        surrogate.PEMC("makespan", durations, first, desim.Simulator()).estimate(
            NETWORK
        )
    with pytest.raises(desim.Unsupported, match="mean or a probability"):
        surrogate.PEMC(desim.Quantile("makespan", 0.9), durations, first)


class Claim(desim.Model):
    unknown_above: float = math.inf

    def run(self, env, streams):
        cause, rest = streams["x"].standard_normal(2)
        return {
            "size": math.nan if cause > self.unknown_above else cause + math.exp(rest)
        }


def claims():
    return surrogate.PEMC(
        "size", lambda _, streams: streams["x"].standard_normal(1), lambda _, x: x[:, 0]
    )


def test_a_skewed_remainder_keeps_the_coverage():
    found = [claims().estimate(Claim(), n=20, draws=400, seed=s) for s in range(200)]
    covered = np.mean([each.low <= math.exp(0.5) <= each.high for each in found])
    assert covered >= 0.95 - 3 * math.sqrt(0.95 * 0.05 / 200)


def test_with_missing_runs_it_is_the_mean_of_the_others():
    with pytest.warns(desim.MissingValuesWarning):
        found = claims().estimate(Claim(unknown_above=0), n=2000, seed=0, level=0.999)
    assert found.low < math.exp(0.5) - math.sqrt(2 / math.pi) < found.high < 1.3
