import itertools

import numpy as np
import pytest

import desim
import surrogate
from desim.models import QueueingNetwork, Station
from surrogate import DGGMM
from surrogate.metamodels.data.paths import Paths


class Desk(desim.Model):
    """An M/M/1 queue in its steady state, whose waits have known laws."""

    load: float = 0.5

    def run(self, env, streams):
        raise NotImplementedError


def steady_waits(rng, load, n, steps):
    waits = np.empty((n, steps))
    waits[:, 0] = (rng.random(n) < load) * rng.exponential(load / (1 - load), n)
    for k in range(1, steps):
        change = rng.exponential(load, n) - rng.exponential(1, n)
        waits[:, k] = np.maximum(waits[:, k - 1] + change, 0)
    return waits


@pytest.fixture(scope="module")
def net():
    rng = np.random.default_rng(0)
    models = [Desk(load=x) for x in np.linspace(0.2, 0.7, 70)]
    waits = [steady_waits(rng, model.load, 60, 12) for model in models]
    return DGGMM.fit(desim.Samples(models, {"waits": waits}), seed=0, epochs=12)


@pytest.fixture(scope="module")
def orders():
    """A Poisson number of orders a run, each of a Poisson size; and a scalar output."""
    rng = np.random.default_rng(0)
    models = [Desk(load=x) for x in np.linspace(0.2, 0.8, 70)]
    sizes = [
        [rng.poisson(5 * model.load, n) for n in rng.poisson(8 * model.load, 25)]
        for model in models
    ]
    counts = [[len(path) + 0.5 for path in paths] for paths in sizes]
    samples = desim.Samples(models, {"sizes": sizes, "count": counts})
    return surrogate.fit(samples, seed=0, epochs=8)


@pytest.mark.parametrize("load", [0.3, 0.6])
def test_waits_have_their_atom_their_mean_and_their_correlation(net, load):
    waits = net.sample(Desk(load=load), 4000, seed=1)["waits"]
    truth = steady_waits(np.random.default_rng(1), load, 20_000, 12)
    assert waits.shape == (4000, 12) and waits.min() == 0
    assert np.mean(waits == 0) == pytest.approx(1 - load, abs=0.04)
    assert waits.mean() == pytest.approx(load**2 / (1 - load), rel=0.15)
    found, true = (np.corrcoef(x.T).diagonal(1).mean() for x in (waits, truth))
    assert found == pytest.approx(true, abs=0.08)


def test_no_path_runs_away_beyond_the_training_values(net):
    """The steady wait passes 6 with chance 0.3 exp(-14), or 2.5e-7."""
    waits = net.sample(Desk(load=0.3), 4000, seed=1, length=100)["waits"]
    assert np.mean(waits > 6) < 1e-4


def test_statistics_pool_the_observations(net):
    assert isinstance(net, desim.Evaluator)
    statistics = [
        "waits",
        desim.Quantile("waits", 0.9),
        desim.Probability("waits", above=0),
    ]
    found = [each.value for each in net.estimate(Desk(load=0.5), statistics)]
    assert found == pytest.approx([0.5, np.log(5), 0.5], rel=0.15)


def test_the_gradient_of_the_mean_wait(net):
    _, slope = net.gradient(
        [Desk()], "waits", nudged=[[Desk(load=0.5001)]], steps=[[1e-4]]
    )
    assert slope[0, 0] == pytest.approx(3, rel=0.25)


def test_a_replication_is_the_same_however_it_is_asked_for(net):
    models = [Desk(load=0.3), Desk(load=0.6)]
    long = net.sample(models, 5, seed=2, length=400)["waits"]
    short = net.sample(models[1], 2, seed=2, start=3)["waits"]
    assert long.shape == (2, 5, 400)
    np.testing.assert_allclose(long[1, 3:, :12], short, rtol=1e-3, atol=1e-5)


def test_paths_of_counts_with_unequal_lengths(orders):
    samples = orders.sample(Desk(load=0.3), 3000, seed=0)
    lengths, sizes = samples.lengths["sizes"], samples["sizes"]
    assert (lengths.mean(), lengths.var()) == pytest.approx((2.4, 2.4), rel=0.25)
    assert lengths.min() == 0
    sizes = sizes[~np.isnan(sizes)]
    assert (sizes == sizes.round()).all() and sizes.mean() == pytest.approx(
        1.5, rel=0.15
    )
    assert orders.sample(Desk(), 2, length=30)["sizes"].shape == (2, 30)


def test_a_saved_copy_generates_the_same(orders, tmp_path):
    orders.save(tmp_path / "orders.desim")
    copy = surrogate.load(tmp_path / "orders.desim")
    first, second = (x.sample(Desk(), 20, seed=1)["sizes"] for x in (orders, copy))
    np.testing.assert_array_equal(first, second)
    assert repr(copy.report) == repr(orders.report)


def line(stations, gap):
    names = [f"s{k}" for k in range(stations)]
    return QueueingNetwork(
        stations={
            name: Station(service=desim.Exponential(mean=gap / 3)) for name in names
        },
        arrivals={"s0": desim.Exponential(mean=gap)},
        routing=dict(itertools.pairwise(names)),
        warm_up=20 * gap,
        horizon=70 * gap,
        paths=["interdepartures"],
        path_length=10,
    )


def test_departures_of_an_unseen_graph_are_poisson():
    models = [line(k, gap) for k in (1, 2, 4) for gap in np.linspace(1, 5, 9)]
    samples = desim.Simulator(1, engine="simpy").sample(
        models, 12, seed=0, common=False
    )
    net = DGGMM.fit(samples, outputs=["interdepartures"], seed=0, epochs=12)
    # The first gap spans the end of the warm-up, and so tends to be a long one.
    gaps = net.sample(line(3, 2.0), 1000, seed=0)["interdepartures"][:, 1:]
    assert net.structure == "varying"
    assert (gaps.mean(), gaps.std()) == pytest.approx(
        (2, 2), rel=0.15
    )  # Burke's theorem


@pytest.mark.filterwarnings("ignore::desim.DesimWarning")  # a tiny, poor fit
def test_short_paths_of_different_lengths_train_together():
    rng, models = np.random.default_rng(0), [Desk(load=x) for x in range(12)]
    paths = {"long": rng.random((12, 2, 9)), "short": rng.random((12, 2, 1))}
    net = DGGMM.fit(desim.Samples(models, paths), seed=0, epochs=1)
    drawn = net.sample(models[0], 3, seed=0)
    assert (drawn["long"].shape, drawn["short"].shape) == ((3, 9), (3, 1))


def test_a_scalar_output_is_refused():
    samples = desim.Samples(
        [Desk(load=x) for x in range(12)], {"stay": np.ones((12, 3))}
    )
    with pytest.raises(desim.Unsupported, match="not a path"):
        DGGMM.fit(samples)


def test_a_path_is_weighted_by_the_memory_of_the_others_of_its_design():
    steady = [np.repeat([0.0, 1.0], 50), np.tile([0.0, 1.0], 50)]
    samples = desim.Samples([Desk(), Desk(load=1)], {"x": [steady, [np.ones(9)]]})
    assert Paths.of(samples, "x").persistence() == pytest.approx([-1, 97 / 99, 0])


def test_numbers_and_paths_together_can_be_guarded_and_explained(orders):
    models, names = [Desk(load=0.5), Desk(load=5)], ["sizes", "count"]
    guarded = surrogate.Guarded(orders, desim.Simulator())
    assert guarded.estimate(models[0], names) == orders.estimate(models[0], names)
    with pytest.warns(surrogate.ExtrapolationWarning) as caught:
        orders.estimate(models, names)
    assert len(caught) == 1
    why = surrogate.explain(Desk(load=0.8), "sizes", orders, seed=0)
    assert why.prediction == pytest.approx(4, rel=0.1)


def test_a_path_does_not_go_on_past_a_trend_that_it_would_not_follow():
    rng = np.random.default_rng(0)
    models = [Desk(load=x) for x in np.linspace(0.2, 0.7, 40)]
    waits = [rng.gamma(9, model.load, (20, 12)).cumsum(axis=1) for model in models]
    net = DGGMM.fit(desim.Samples(models, {"waits": waits}), seed=0, epochs=6)
    with pytest.raises(ValueError, match="still rising or falling after the 12 steps"):
        net.sample(Desk(), 2, length=50)
    assert net.sample(Desk(), 2, length=50, extrapolate=True)["waits"].shape == (2, 50)
