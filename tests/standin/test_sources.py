"""Stand-ins for networks, for observations, and for plain delays."""

import itertools

import numpy as np
import pandas as pd
import pytest
import simpy

import desim
import surrogate
from desim.models import ActivityNetwork, QueueingNetwork, Station
from tests.standin.models import erlang_stay


def stays_through(stand_in, gap, count, network=None, kind=lambda: ()):
    """Attach by hand, and send in Poisson arrivals."""
    env, streams, stays = simpy.Environment(), desim.Streams(1), []
    visit = stand_in.attach(env, streams, network)

    def entity(own):
        came = env.now
        yield from visit(*own)
        stays.append(env.now - came)

    def arrive():
        for _ in range(count):
            yield env.timeout(streams["arrivals"].exponential(gap))
            env.process(entity(kind()))

    env.process(arrive())
    env.run()
    assert len(stays) == count
    return np.array(stays)


def jackson(rework, servers=1, **more):
    return QueueingNetwork(
        stations={
            "make": Station(desim.Exponential(mean=0.4 * servers), servers=servers),
            "check": Station(desim.Exponential(mean=0.3), **more),
        },
        arrivals={"make": desim.Exponential(mean=1)},
        routing={"make": "check", "check": {"make": rework}},
        horizon=500,
    )


def test_one_stand_in_serves_an_unseen_network(tmp_path):
    passages = desim.record([jackson(0.1), jackson(0.4)], n=2, seed=1)
    stand_in = surrogate.StandIn.fit(passages, seed=0)
    stand_in.save(tmp_path / "networks.desim")
    stand_in = surrogate.load(tmp_path / "networks.desim")
    stays = stays_through(stand_in, 1, 20_000, jackson(0.25, servers=3))
    exact = (erlang_stay(3, 1.2, 0.75) + erlang_stay(1, 0.3, 0.75)) / 0.75
    assert stays.mean() == pytest.approx(exact, rel=0.04)
    assert len(set(stand_in.report["load"])) == 2
    with pytest.raises(TypeError, match="say which"):
        stand_in.attach(simpy.Environment(), desim.Streams(1))
    with pytest.raises(ValueError, match="'check' has a bounded waiting room"):
        stays_through(stand_in, 1, 1, jackson(0.1, waiting_room=2))


def observed(stations, horizon):
    names = list(stations)
    network = QueueingNetwork(
        stations=stations,
        arrivals={names[0]: desim.Exponential(mean=1)},
        routing=dict(itertools.pairwise(names)),
        horizon=horizon,
    )
    return network.customers(seed=3)


def test_the_queue_behind_observations_is_found():
    frame = observed({"a": Station(desim.Exponential(mean=2), servers=3)}, 4000)
    passages = desim.Passages.from_frame(frame.sample(frac=1, random_state=0))
    assert passages.censored == frame["left"].isna().sum()
    stand_in = surrogate.StandIn.fit(passages, seed=0)
    for gap in (1.0, 1.3):
        found = stays_through(stand_in, gap, 8000).mean()
        assert found == pytest.approx(erlang_stay(3, 2, gap), rel=0.08)
    assert "mean stay" in stand_in.report["measure"]


def test_a_load_far_below_the_observed_is_refused():
    # Entities wait for a partner, which looks like a plain delay at one load.
    rng = np.random.default_rng(1)
    came = np.cumsum(rng.exponential(1, 600))
    went = np.repeat(came[1::2], 2) + rng.gamma(4, 1, 600)
    frame = pd.DataFrame({"entered": came, "left": went})
    stand_in = surrogate.StandIn.fit(desim.Passages.from_frame(frame), seed=0)
    with (
        pytest.warns(surrogate.ExtrapolationWarning),
        pytest.raises(ValueError, match="at a lower load"),
    ):
        stays_through(stand_in, 4, 300)


def test_censored_stays_count_in_full():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"came": rng.uniform(0, 10, 3000), "day": np.arange(3000) % 30}
    )
    frame["kind"] = rng.choice(["short", "long"], 3000)
    frame["went"] = frame["came"] + rng.uniform(0, 1, 3000) * frame["kind"].map(
        {"short": 1, "long": 8}
    )
    frame.loc[frame["went"] > 10, "went"] = np.nan
    passages = desim.Passages.from_frame(
        frame, entered="Came", left="went", run="day", features="kind", end=10
    )
    assert (frame["went"] - frame["came"])[frame["kind"] == "long"].mean() < 3.4
    stand_in = surrogate.StandIn.fit(passages, seed=0)
    stays = stays_through(stand_in, 0.1, 3000, kind=lambda: ["long"])
    assert stays.mean() == pytest.approx(4, rel=0.06)


def test_dates_become_the_models_unit():
    frame = pd.DataFrame(
        {
            "in": ["2024-03-01 08:00", "2024-03-01 08:30"],
            "out": ["2024-03-01 09:30", ""],
        }
    )
    passages = desim.Passages.from_frame(
        frame, entered="in", left="out", unit="minutes"
    )
    np.testing.assert_array_equal(passages.stays, [90, np.nan])


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"entered": [1, 5], "left": [2, 4]}, "row 1 left before it entered"),
        ({"entered": [1, None], "left": [2, 4]}, "row 1 has no time"),
        ({"entered": [1, 2], "lefft": [2, 4]}, "lefft"),
        ({"entered": [], "left": []}, "no rows"),
    ],
)
def test_a_bad_table(columns, message):
    with pytest.raises((ValueError, KeyError), match=message):
        desim.Passages.from_frame(pd.DataFrame(columns))


def test_a_delay_from_an_evaluator_has_no_contention():
    project = ActivityNetwork(means=[1, 1], edges=[])
    stand_in = surrogate.StandIn.delay(project, "makespan", desim.Simulator(), seed=0)
    assert stays_through(stand_in, 0.01, 4000).mean() == pytest.approx(1.5, rel=0.05)
    in_turn = ActivityNetwork(means=[1, 3], edges=[(0, 1)])
    assert stays_through(stand_in, 1, 4000, in_turn).mean() == pytest.approx(
        4, rel=0.05
    )
