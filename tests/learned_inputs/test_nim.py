import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from scipy.signal import lfilter

import desim
import surrogate
from benchmarks.cases.inputs import gamma_uniform, poisson_gaps
from desim.models import QueueingNetwork, Station
from surrogate import NIM


def rng(seed=0):
    return np.random.default_rng(seed)


def ar1(phi, shape, seed=0):
    shocks = rng(seed).standard_normal(shape)
    shocks[..., 1:] *= np.sqrt(1 - phi**2)
    return lfilter([1], [1, -phi], shocks)


@pytest.fixture(scope="module")
def chain():
    return NIM.fit(10 + ar1(0.8, (400, 25)), seed=0, epochs=25)


@pytest.fixture(scope="module")
def counts():
    rates = np.tile([1.0, 2, 8, 4], 600)
    return NIM.fit(rng().poisson(rates), period=4, seed=0, epochs=15)


def test_paths_have_the_autocorrelation_of_the_process(chain):
    paths = chain.sample(rng(1), (4000, 25))
    found = [np.corrcoef(paths[:, 10], paths[:, 10 + k])[0, 1] for k in (1, 2, 5)]
    assert found == pytest.approx(0.8 ** np.array([1, 2, 5]), abs=0.07)


def test_a_path_far_longer_than_the_data_stays_stationary(chain):
    late = chain.sample(rng(1), (20, 3000))[:, 1000:]
    assert (late.mean(), late.std()) == pytest.approx((10, 1), abs=0.2)


def test_a_forecast_continues_the_history(chain):
    step = chain.given(history=[10, 10.5, 11, 11.5]).sample(rng(), (4000, 1))
    assert (step.mean(), step.std()) == pytest.approx((11.2, 0.6), abs=0.12)


def test_a_stream_and_single_draws_follow_the_same_path(chain):
    path, generator = chain.sample(rng(3), 300).tolist(), rng(3)
    assert list(itertools.islice(chain.stream(rng(3)), 300)) == path
    assert [chain.sample(generator) for _ in range(300)] == path


def test_independent_values_with_two_modes():
    data = gamma_uniform(rng(), 50).ravel()
    nim = NIM.fit(data, independent=True, bounds=(0, 20), seed=0, epochs=10)
    drawn = nim.sample(rng(1), 100_000)

    def cdf(x):
        return 0.6 * stats.gamma.cdf(x, 2.875, scale=0.5) + 0.04 * (x - 10).clip(0)

    assert stats.kstest(drawn, cdf).statistic < 0.03
    assert drawn.min() > 0 and drawn.max() <= 20
    assert nim.mean == pytest.approx(drawn.mean(), abs=0.1)
    assert isinstance(nim.sample(rng()), float)


def test_one_column_of_several_may_have_no_bounds():
    rows = rng().random((200, 2)) * [1, -1]
    nim = NIM.fit(rows, independent=True, bounds=[(0, 1), None], seed=0, epochs=1)
    first = nim.sample(rng(1), 5000)[:, 0]
    assert first.min() >= 0 and first.max() <= 1


@pytest.mark.parametrize("kind", [NIM, surrogate.WGAN, surrogate.Agent])
def test_calling_the_class_points_to_fit(kind):
    with pytest.raises(TypeError, match="fit"):
        kind([1.0, 2.0])


def test_a_markov_chain_of_named_states():
    moves = np.array([[0.1, 0.9, 0.0], [0.0, 0.3, 0.7], [0.5, 0.0, 0.5]])
    generator, states = rng(), [0]
    for _ in range(3000):
        states.append(generator.choice(3, p=moves[states[-1]]))
    names = np.array(["idle", "busy", "down"])
    path = NIM.fit(names[states], seed=0, epochs=15).sample(rng(1), 20_000)
    found = pd.crosstab(path[:-1], path[1:], normalize="index").loc[names, names]
    np.testing.assert_allclose(found, moves, atol=0.06)


def test_columns_of_different_kinds_depend_on_each_other():
    generator = rng()
    size = generator.choice([1, 5], 3000)
    frame = pd.DataFrame({"size": size, "time": generator.gamma(4 * size, 0.5)})
    nim = NIM.fit(frame, independent=True, discrete=["size"], seed=0, epochs=20)
    size, time = nim.sample(rng(1), 10_000).T
    assert set(size) == {1, 5}
    assert [time[size == k].mean() for k in (1, 5)] == pytest.approx([2, 10], rel=0.08)


def test_differences_let_a_path_leave_the_range_of_the_data():
    walks = 100 + rng().normal(1, 0.5, (200, 20)).cumsum(axis=1)
    nim = NIM.fit(walks, differences=1, seed=0, epochs=8)
    paths = nim.sample(rng(1), (200, 300))
    assert paths[:, 0].mean() == pytest.approx(101, abs=0.2)
    assert paths[:, -1].mean() == pytest.approx(400, rel=0.05)


def test_second_differences_continue_a_parabola_exactly():
    nim = NIM.fit(np.arange(40.0) ** 2, differences=2, seed=0, epochs=1)
    assert list(itertools.islice(nim.stream(rng()), 300)) == [k**2 for k in range(300)]
    assert nim.given(history=[0, 10, 22]).sample(rng(), 2).tolist() == [36, 52]


@pytest.mark.parametrize("seed", range(3))
def test_a_persistent_process_keeps_the_level_of_its_data(seed):
    generator = np.random.default_rng(seed)
    level = lfilter([0.3], [1, -0.95], generator.standard_normal(4000))
    counts = generator.poisson(20 * np.exp(0.3 * level))
    paths = NIM.fit(counts, seed=seed).sample(rng(), (100, 4000))
    # The fit's own trial of 50 paths is uncertain too.
    error = paths.mean(axis=1).std() * (1 / 100 + 1 / 50) ** 0.5
    assert paths.mean() == pytest.approx(counts.mean(), abs=3 * error + 0.2)


def test_conditions_are_matched_by_name(tmp_path):
    days = pd.DataFrame(rng().random((200, 2)), columns=["rain", "heat"])
    fitted = NIM.fit(days["heat"], independent=True, conditions=days, seed=0, epochs=2)
    fitted.save(tmp_path / "nim.desim")
    nim, day = surrogate.load(tmp_path / "nim.desim"), {"heat": 0.8, "rain": 0.2}
    expected = nim.given([0.2, 0.8]).sample(rng(), 5)
    for named in (day, pd.Series(day), pd.DataFrame([day])):
        np.testing.assert_array_equal(nim.given(named).sample(rng(), 5), expected)
    with pytest.raises(ValueError, match="lacks 'rain'"):
        nim.given({"heat": 0.8, "wind": 0.2})


def test_global_and_local_conditions():
    generator = rng()
    day, hour = generator.uniform(10, 30, 400), generator.uniform(0, 1, (400, 10))
    sales = day[:, None] + 10 * hour + generator.standard_normal((400, 10))
    nim = NIM.fit(sales, conditions=day, local_conditions=hour, seed=0, epochs=40)
    given = nim.given(15, local_conditions=[0.1, 0.9, 0.5])
    means = given.sample(rng(), (2000, 3)).mean(axis=0)
    assert means == pytest.approx([16, 24, 20], abs=0.7)
    assert len(list(given.stream(rng()))) == 3
    with pytest.raises(ValueError, match="cover 3 steps"):
        given.sample(rng(), 4)
    with pytest.raises(ValueError, match=r"given\(conditions="):
        nim.sample(rng(), 3)
    with pytest.warns(surrogate.ExtrapolationWarning, match="45"):
        nim.given(45, extrapolate=True)
    with pytest.raises(ValueError, match="45"):
        nim.given(45)


def test_a_cycle_in_arrivals_is_found_and_followed():
    nim = NIM.fit(poisson_gaps(rng(), 300, 80), arrivals=True, seed=0, epochs=10)
    times = nim.sample(rng(1), (2000, 80)).cumsum(axis=1)
    counts = np.histogram(times, [0, 8, 16, 24, 32])[0] / 2000
    assert counts == pytest.approx(12 + 8 / np.pi * np.array([1, -1, 1, -1]), rel=0.07)


def test_counts_make_an_arrival_process(counts):
    arrivals = counts.as_arrivals(interval=0.5)
    times = arrivals.arrival_times(rng(), 2000)
    found = np.bincount((times % 2 // 0.5).astype(int)) / 1000
    assert found == pytest.approx([1, 2, 8, 4], rel=0.1, abs=0.15)
    gaps = list(itertools.islice(arrivals.stream(rng()), 100))
    np.testing.assert_allclose(np.cumsum(gaps), times[:100])


def test_it_feeds_a_queueing_network(counts, chain):
    def build():
        return QueueingNetwork(
            stations={"desk": Station(service=chain, servers=60)},
            arrivals={"desk": counts.as_arrivals()},
            horizon=1000,
        )

    first, again = (desim.Simulator(1).sample(build(), 2, seed=1) for _ in "ab")
    assert first["throughput"].mean() == pytest.approx(3.75, rel=0.08)
    assert first["sojourn"].mean() == pytest.approx(10, rel=0.03)
    assert first["sojourn"].tolist() == again["sojourn"].tolist()


def test_saved_and_pickled_copies_draw_the_same(chain, tmp_path):
    given = chain.given(history=[9, 8])
    given.save(tmp_path / "nim.desim")
    for copy in (
        surrogate.load(tmp_path / "nim.desim"),
        pickle.loads(pickle.dumps(given)),
    ):
        assert copy == given != chain
        assert copy.sample(rng(), 50).tolist() == given.sample(rng(), 50).tolist()


def test_a_seed_repeats_a_fit_on_unequal_paths_and_torch_is_left_alone():
    paths = [ar1(0.5, n, n) for n in (30, 7, 1, 55)]
    padded = np.array([np.r_[p, np.full(55 - len(p), np.nan)] for p in paths])
    before = torch.get_rng_state()
    assert NIM.fit(paths, seed=1, epochs=1) == NIM.fit(padded, seed=1, epochs=1)
    assert torch.get_rng_state().equal(before)


def test_a_constant_is_reproduced():
    assert set(NIM.fit([2.5] * 30, seed=0, epochs=1).sample(rng(), 100)) == {2.5}


DATA = np.linspace(1, 2, 40) % 0.37


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ([], {}, "0 observations"),
        ([1.0, 2.0], {}, "desim.Empirical"),
        (np.r_[DATA, np.nan, 1], {}, "first in row 40"),
        ([*DATA, "n/a"], {}, "'value' has 'n/a' in row 41"),
        (DATA, {"bounds": (0, 0.1)}, "outside the bounds"),
        (DATA, {"bounds": 3}, r"pass \(low, high\)"),
        (DATA, {"independent": True, "period": 4}, "describe an order"),
        (DATA, {"differences": 1, "bounds": (0, 1)}, "drift anywhere"),
        (DATA, {"stationary": False}, "several paths"),
        (DATA, {"period": 0}, "period is 0"),
        (DATA, {"conditions": [1, 2]}, "there are 1 paths"),
        (DATA, {"local_conditions": [1, 2]}, "every step"),
        (DATA, {"discrete": ["size"]}, "unknown column"),
        (DATA.cumsum(), {"arrivals": True}, "pass the gaps"),
        (DATA[:, None], {}, "too short"),
        (np.arange(200.0), {"discrete": True}, "over the limit"),
    ],
)
def test_bad_data_is_refused(data, options, message):
    with pytest.raises(ValueError, match=message):
        NIM.fit(data, **options)


def test_a_size_in_the_place_of_the_generator_is_refused(chain):
    with pytest.raises(TypeError, match="numpy Generator"):
        chain.sample(100)


def test_a_path_does_not_go_on_past_a_trend_that_it_would_not_follow():
    rng = np.random.default_rng(0)
    wear = NIM.fit(rng.normal(np.arange(12), 0.5, (300, 12)), seed=0, epochs=20)
    values = wear.stream(rng)
    assert len([next(values) for _ in range(15)]) == 15
    for draw in (lambda: next(values), lambda: wear.sample(rng, 50)):
        with pytest.raises(ValueError, match="differences=1"):
            draw()
    assert wear.given(extrapolate=True).sample(rng, 50).shape == (50,)


def test_nobody_arrives_in_closing_hours(tmp_path):
    hours = {24 * day + h: rate for day in range(5) for h, rate in ((8, 6), (16, 0))}
    times = desim.Schedule(hours, period=168).arrival_times(rng(), until=168 * 8)
    gaps = np.diff(times, prepend=0)
    NIM.fit(gaps, arrivals=True, seed=0, epochs=10).save(tmp_path / "nim.desim")
    nim = surrogate.load(tmp_path / "nim.desim")
    later = nim.given(history=gaps[:230], start=168)
    for model, now in ((nim, 0), (later, 168 + times[229])):
        made = now + np.fromiter(model.stream(rng()), float, 12_000).cumsum()
        assert (made % 168 < 120).all() and (np.abs(made % 24 - 12) < 4.1).all()
        assert (made[-1] - now) / 168 == pytest.approx(12_000 / 240, rel=0.1)
