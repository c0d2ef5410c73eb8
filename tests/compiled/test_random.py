import numpy as np
import pytest
from scipy import stats

import desim
from desim.compiled import packing, random
from desim.compiled.jit import kernel

CONTINUOUS = [
    (desim.Exponential(mean=3), stats.expon(scale=3)),
    (desim.Lognormal(mean=10, sd=5), stats.lognorm(0.472381, scale=np.exp(2.191013))),
    (desim.Gamma(mean=4, sd=2), stats.gamma(4)),
    (desim.Gamma(mean=1, sd=2), stats.gamma(0.25, scale=4)),
    (desim.Triangular(low=1, mode=2, high=5), stats.triang(0.25, 1, 4)),
    (desim.Uniform(low=1, high=3), stats.uniform(1, 2)),
    *(
        (frozen, frozen)
        for frozen in [
            stats.weibull_min(1.5, 2, 3),
            stats.beta(2, b=0.5, scale=7),
            stats.fisk(c=3, scale=2),
            stats.pareto(2.5),
            stats.expon(1, 2),
            stats.lognorm(0.4, loc=1, scale=2),
            stats.erlang(3),
            stats.truncnorm(-1.1 / 0.7, np.inf, 1.1, 0.7),
        ]
    ),
]


@kernel(allocates=False)
def fill(packed, index, key, out):
    state = random.stream(key, 0)
    for i in range(len(out)):
        out[i], state = random.draw(packed, index, state)


def drawn(distribution, n):
    out = np.empty(n)
    packed = packing.pack([desim.Empirical([7, 8]), distribution])
    fill(packed, 1, np.uint64(5), out)
    return out


@pytest.mark.parametrize(("distribution", "truth"), CONTINUOUS)
def test_draws_follow_their_law(distribution, truth):
    values = drawn(distribution, 50_000)
    assert stats.kstest(values, truth.cdf).pvalue > 1e-3
    assert abs(stats.spearmanr(values[1:], values[:-1])[0]) < 4 / len(values) ** 0.5


@pytest.mark.parametrize(("distribution", "truth"), CONTINUOUS[:2])
def test_ziggurats_are_right_in_wedges_and_tails(distribution, truth):
    tail = np.array([1e-5, 3e-5, 1e-4, 3e-4, 1e-3])
    levels = np.r_[0, tail, np.linspace(0.005, 0.995, 199), 1 - tail[::-1], 1]
    counts = np.histogram(drawn(distribution, 4_000_000), truth.ppf(levels))[0]
    assert stats.chisquare(counts, np.diff(levels) * counts.sum()).pvalue > 1e-3


@pytest.mark.parametrize(
    ("distribution", "shares"),
    [
        (desim.Empirical([0, 2, 2, 3]), [0.25, 0, 0.5, 0.25]),
        (desim.Empirical([3, 1, 0], weights=[1, 0, 4]), [0.8, 0, 0, 0.2]),
        (stats.binom(3, 0.5), [0.125, 0.375, 0.375, 0.125]),
        (stats.rv_discrete(values=([1, 3], [0.3, 0.7])), [0, 0.3, 0, 0.7]),
        (3, [0, 0, 0, 1]),
    ],
)
def test_discrete_draws(distribution, shares):
    counts = np.bincount(drawn(distribution, 40_000).astype(int))
    assert counts / 40_000 == pytest.approx(shares, abs=4 * 0.5 / 200)


def test_what_cannot_be_drawn_exactly_is_not_packed():
    class Doubled(desim.Exponential):
        def sample(self, rng, size=None):
            return 2 * super().sample(rng, size)

    others = [Doubled(mean=1), stats.norm(5), stats.expon(-1), stats.zipf(2), abs]
    assert not any(map(packing.can_pack, others))
