"""The latent variables do what no decoder alone can. The truths are closed forms."""

import numpy as np
import pytest
from scipy import stats

import desim
import surrogate
from benchmarks.surrogates.latents import nats_of

N = 10_000  # generated runs


class Chain(desim.Model):
    """Five nodes, of which ``links`` + 1 are joined. Only the edges tell designs apart."""

    links: int = 0

    def as_graph(self):
        return desim.Graph(range(5), [(i, i + 1) for i in range(self.links)])

    @property
    def chance(self):
        return 0.15 + 0.15 * self.links


@pytest.fixture(scope="module")
def days():
    """Both outputs jump by 6 sds on the same days. Their means are 0 everywhere."""
    rng, models = np.random.default_rng(0), [Chain(links=k % 5) for k in range(100)]
    chances = np.array([[model.chance] for model in models])
    jump = 6 * ((rng.random((100, 60)) < chances) - chances)
    outputs = {name: jump + rng.normal(size=jump.shape) for name in "ab"}
    return desim.Samples(models, outputs | {"constant": np.ones_like(jump)})


def jumped(model, values):
    return values > 3 - 6 * model.chance


def test_one_output_has_the_regimes_that_its_graph_gives_it(days):
    net = surrogate.GGMM.fit(days, outputs=["a"], seed=0, epochs=25)
    for model in (Chain(links=0), Chain(links=4)):
        p, middle = model.chance, 3 - 6 * model.chance
        high = net.estimate(model, desim.Probability("a", above=middle)).value
        assert high == pytest.approx(p, abs=4 * np.sqrt(p * (1 - p) / 1000))
        drawn = net.sample(model, N, seed=1)["a"]
        assert jumped(model, drawn).mean() == pytest.approx(high, abs=0.02)
        assert np.mean(np.abs(drawn - middle) < 1) < 0.05  # 0.023; a normal has 0.3
    entropy = np.mean([stats.bernoulli(m.chance).entropy() for m in days.models])
    assert nats_of(net) > 0.7 * entropy


def test_outputs_share_their_regime_and_nothing_else(days):
    """A copula that tied the regimes so closely would tie the noise as well."""
    net, model = surrogate.GGMM.fit(days, seed=0, epochs=40), Chain(links=2)
    drawn = net.sample(model, N, seed=1)
    a, b = (jumped(model, drawn[name]) for name in "ab")
    assert np.mean(a != b) < 0.03  # 0.003; independent outputs have 0.5
    for same in (a & b, ~a & ~b):
        within = np.corrcoef(drawn["a"][same], drawn["b"][same])[0, 1]
        assert abs(within) < 4 / np.sqrt(500)  # the runs of this design in a regime


class Shift(desim.Model):
    swing: float = 1.0


@pytest.fixture(scope="module")
def busy():
    """Two paths of 8 normal values. The day's level raises one and lowers the other."""
    rng, swings = np.random.default_rng(0), np.linspace(0, 1.2, 80)
    level = swings[:, None, None] * rng.normal(size=(80, 40, 1))
    noise = rng.normal(size=(2, 80, 40, 8))
    paths = {"up": noise[0] + level, "down": noise[1] - level}
    samples = desim.Samples([Shift(swing=x) for x in swings], paths)
    return surrogate.DGGMM.fit(samples, seed=0, epochs=16)


@pytest.mark.parametrize("swing", [0.1, 1.0])
def test_the_paths_of_a_run_share_its_level(busy, swing):
    drawn = busy.sample(Shift(swing=swing), N, seed=1)
    up, down = drawn["up"].mean(axis=1), drawn["down"].mean(axis=1)
    variance = swing**2 + 1 / 8
    tie = -(swing**2) / variance
    nearby = 500  # training runs with a swing within 0.1 of this one
    assert up.var() == pytest.approx(variance, rel=4 * np.sqrt(2 / nearby))
    assert np.corrcoef(up, down)[0, 1] == pytest.approx(
        tie, abs=4 * (1 - tie**2) / np.sqrt(nearby) + 0.02
    )


def test_the_report_gives_the_nats_in_the_latent_of_a_run(busy):
    """16 values tell log(1 + 16 swing²) / 2 nats about the level."""
    information = np.log1p(16 * np.linspace(0, 1.2, 80) ** 2).mean() / 2
    assert nats_of(busy) == pytest.approx(information, rel=0.35)


def test_a_saved_copy_draws_the_same_latent(busy, tmp_path):
    busy.save(tmp_path / "busy.desim")
    whole = busy.sample(Shift(), 5, seed=2)
    part = surrogate.load(tmp_path / "busy.desim").sample(Shift(), 2, seed=2, start=3)
    for name in whole:
        np.testing.assert_allclose(part[name], whole[name][3:], atol=1e-4)
