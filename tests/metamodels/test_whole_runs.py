"""A generated run hangs together: path with path, and paths with scalar outputs."""

import numpy as np
import pytest
from scipy import ndimage, stats

import desim
import surrogate
from surrogate.metamodels.heads.paths.coupling import Coupling
from surrogate.metamodels.heads.paths.ties import ScoredPaths, Tie, choose_ties

RUNS = 2000


class Day(desim.Model):
    """A stay is a wait plus a service. They are normal, so their correlation is 0.8."""

    wait: float = 5.0

    def run(self, env, streams):
        rng = streams["day"]
        waits = rng.normal(self.wait, 0.8, 2 + rng.poisson(10))
        return {
            "mean_wait": waits.mean(),
            "served": len(waits),
            "weather": rng.normal(),
            "waits": waits,
            "stays": waits + rng.normal(4, 0.6, len(waits)),
        }


@pytest.fixture(scope="module")
def net():
    models = [Day(wait=x) for x in np.linspace(4, 6, 40)]
    samples = desim.Simulator(workers=1).sample(models, 30, seed=0, common=False)
    return surrogate.fit(samples, seed=0, epochs=10)


@pytest.fixture(scope="module")
def runs(net):
    return net.sample(Day(), RUNS, seed=0)


def correlation(a, b):
    return stats.pearsonr(a, b).statistic


def test_a_stay_follows_its_own_wait_and_not_the_next(runs):
    waits, stays = runs["waits"], runs["stays"]
    assert (runs.lengths["waits"] == runs.lengths["stays"]).all()
    assert correlation(waits[:, 0], stays[:, 0]) == pytest.approx(0.8, abs=0.06)
    assert abs(correlation(waits[:, 1], stays[:, 0])) < 0.1


def test_scalars_agree_with_the_paths_of_their_run(runs):
    means = np.nanmean(runs["waits"], axis=1)
    assert correlation(runs["mean_wait"], means) > 0.9
    assert correlation(runs["served"], runs.lengths["waits"]) > 0.9
    assert abs(correlation(runs["weather"], means)) < 0.1


def test_coupling_leaves_each_scalar_its_distribution(net, runs):
    alone = net._parts[0].sample(Day(), RUNS, seed=0)
    for name in alone:
        np.testing.assert_array_equal(np.sort(runs[name]), np.sort(alone[name]))


@pytest.mark.parametrize("common", [True, False])
def test_a_run_is_the_same_however_it_is_asked_for(net, common, tmp_path):
    net.save(tmp_path / "day.desim")
    many = net.sample([Day(wait=4.5), Day()], 130, seed=1, common=common)
    copy = surrogate.load(tmp_path / "day.desim")
    few = copy.sample(Day(), 7, seed=1, start=97, common=common)
    for name in ("mean_wait", "served"):
        np.testing.assert_allclose(many[name][1, 97:104], few[name], rtol=1e-4)
    np.testing.assert_allclose(many["stays"][1, 97:104, :2], few["stays"][:, :2], 1e-3)


def test_a_longer_length_begins_with_the_shorter(net):
    short, long = (net.sample(Day(), 5, seed=2, length=steps) for steps in (4, 20))
    np.testing.assert_allclose(long["stays"][:, :4], short["stays"], rtol=1e-4)
    np.testing.assert_array_equal(long["mean_wait"], short["mean_wait"])


def test_ties_find_the_source_and_how_its_steps_match():
    rng, lengths = np.random.default_rng(0), np.full(200, 10)
    long, other = rng.normal(size=(2, 200, 30))
    earlier = [ScoredPaths(each.ravel(), 3 * lengths) for each in (other, long)]

    def ties(table):
        own = ScoredPaths(table.ravel() + rng.normal(size=2000), lengths)
        return choose_ties(own, dict(enumerate(earlier)), np.zeros(200, int))

    assert ties(long[:, :10]) == (Tie(1),)
    assert ties(long.reshape(200, 10, 3).sum(axis=2)) == (Tie(1, (0, 1)),)
    assert ties(np.zeros((200, 10))) == ()


def test_a_tie_follows_a_source_whose_pace_changes():
    rng, lengths, shares = (
        np.random.default_rng(0),
        np.full(200, 96),
        np.linspace(0, 1, 96),
    )
    source = ndimage.gaussian_filter1d(rng.normal(size=(200, 96)), 2) * 2.5
    own = source[:, (95 * shares**2).astype(int)] + rng.normal(size=(200, 96))
    tables = [ScoredPaths(each.ravel(), lengths) for each in (own, source)]
    (tie,) = choose_ties(tables[0], {1: tables[1]}, np.zeros(200, int))
    assert tie.position(96 * shares, 96, 1) == pytest.approx(shares**2, abs=0.05)


@pytest.mark.parametrize("per_design", [1, 10])
def test_what_designs_share_is_not_taken_for_a_tie_within_a_run(per_design):
    rng = np.random.default_rng(0)
    level = np.linspace(0, 20, 2000 // per_design).repeat(per_design)[:, None]
    paths = level + rng.normal(size=(2000, 4))
    scalars = np.c_[level + rng.normal(size=(2000, 1)), paths.max(axis=1)]
    coupling = Coupling.fit(scalars, [paths], level, per_design)
    assert not coupling.of_paths[:, 0].any()
    assert coupling.of_paths[:, 1].sum() == pytest.approx(1)


def test_counts_that_are_mostly_zero_are_dealt_fairly():
    """Two independent counts, of which one is of a path's values above 2.5."""
    rng, n = np.random.default_rng(0), 40_000

    def days(n):
        paths = rng.normal(size=(n, 20))
        return np.c_[(paths > 2.5).sum(axis=1), rng.poisson(0.1, n)] * 1.0, paths

    scalars, paths = days(2000)
    coupling = Coupling.fit(scalars, [paths], np.zeros((2000, 1)), 2000)
    drawn, (truth, paths) = days(n)[0], days(n)
    dealt = coupling.deal(drawn, coupling.summaries([paths]), rng.normal(size=(n, 1)))
    assert correlation(dealt[:, 0], truth[:, 0]) > 0.7
    assert abs(correlation(*dealt.T)) < 4 / np.sqrt(n)
    for column in dealt.T:  # a small sample is the start of a block
        assert abs(correlation(column, np.arange(n) % 100)) < 4 / np.sqrt(n)
