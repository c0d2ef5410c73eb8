import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import desim
import surrogate
from desim.models import QueueingNetwork, Station
from surrogate import Agent


def two_desks(rule):
    return QueueingNetwork(
        stations={
            "door": Station(service=0),
            "a": Station(service=desim.Exponential(mean=1)),
            "b": Station(service=desim.Exponential(mean=1)),
        },
        arrivals={"door": desim.Exponential(mean=0.7)},
        routing={"door": rule},
        horizon=3000,
    )


@pytest.fixture(scope="module")
def imitator():
    """Customers balk with a logistic chance, and those in a hurry sooner."""
    rng = np.random.default_rng(0)
    waiting, hurry = rng.integers(0, 9, 6000), rng.random(6000) < 0.5
    seen = pd.DataFrame(
        {"waiting.desk": waiting, "kind": np.where(hurry, "hurry", "calm")}
    )
    balked = rng.random(6000) < expit(waiting - 5 + 2 * hurry)
    return Agent.imitate(seen, balked, seed=0, epochs=20)


def test_random_decisions_teach_it_to_join_the_shorter_queue():
    tried = Agent.explore(two_desks, ["a", "b"], n=2, seed=0)
    agent = Agent.fit(
        tried.situations, tried.actions, tried.remaining, seed=0, epochs=15
    )
    seen = {"waiting": {"a": 3, "b": 1}, "busy": {"a": 1, "b": 1}}
    assert agent.predict(seen) == pytest.approx({"a": 5, "b": 3}, rel=0.15)
    # Splitting at random makes two M/M/1 queues, with a mean stay of 3.5.
    assert (
        desim.Simulator(1).estimate(two_desks(agent), "sojourn", n=2, seed=1).value
        < 2.7
    )
    assert sum(agent.shares.values()) == pytest.approx(1)


def test_an_imitator_chooses_as_often_as_those_observed(imitator):
    rng, seen = np.random.default_rng(1), {"waiting": {"desk": 4}, "kind": "hurry"}
    assert np.mean([imitator(seen, rng) for _ in range(2000)]) == pytest.approx(
        expit(1), abs=0.07
    )
    calm = imitator.predict({**seen, "kind": "calm"})
    assert calm[True] == pytest.approx(expit(-1), abs=0.06)


def test_an_imitator_is_a_balking_rule(imitator):
    desk = QueueingNetwork(
        stations={"desk": Station(service=desim.Exponential(mean=1), balking=imitator)},
        arrivals={"desk": {"calm": desim.Exponential(mean=1.25)}},
        horizon=10_000,
    )
    # A birth and death chain; whoever finds the desk free is not asked.
    joins = np.r_[1, expit(5 - np.arange(20))]
    chances = np.r_[1, np.cumprod(0.8 * joins)]
    found = desim.Simulator(1).sample(desk, 1, seed=0)["desk.utilization"]
    assert found == pytest.approx(1 - 1 / chances.sum(), abs=0.03)


def test_a_saved_agent_decides_the_same(imitator, tmp_path):
    imitator.save(tmp_path / "agent.desim")
    copy = surrogate.load(tmp_path / "agent.desim")
    seen = {"waiting.desk": 2, "kind": "calm"}
    assert copy == imitator and copy.predict(seen) == imitator.predict(seen)


@pytest.mark.parametrize(("waiting", "kind"), [(40, "calm"), (2, "unheard of")])
def test_a_strange_situation_warns(imitator, waiting, kind):
    with pytest.warns(surrogate.ExtrapolationWarning):
        imitator.predict({"waiting.desk": waiting, "kind": kind})


def test_a_missing_feature_or_generator_is_named(imitator):
    with pytest.raises(ValueError, match=r"waiting\.desk"):
        imitator.predict({"queue": 2, "kind": "calm"})
    with pytest.raises(ValueError, match="unknown feature 'kind'"):
        imitator.predict({"waiting.desk": 2})
    with pytest.raises(TypeError, match="numpy Generator"):
        imitator({"waiting.desk": 2, "kind": "calm"})


@pytest.mark.parametrize(
    ("situations", "actions", "message"),
    [
        (range(40), ["a"] * 40, "among 1 actions"),
        (range(30), ["a", "b"] * 20, "30 situations"),
        ([1] * 40, ["a", "b"] * 20, "all alike"),
        ([np.nan, *range(39)], ["a", "b"] * 20, "finite number"),
        (range(40), ["a", np.nan] * 20, "an action is nan"),
    ],
)
def test_bad_experience_is_refused(situations, actions, message):
    with pytest.raises(ValueError, match=message):
        Agent.imitate(situations, actions)


def test_a_stray_word_does_not_turn_numbers_into_classes():
    orders = pd.Series([str(i % 7) for i in range(60)], name="orders")
    orders[41], joins = "n/a", np.arange(60) % 2
    for learn in (
        lambda: surrogate.Agent.imitate(orders.to_frame(), joins),
        lambda: surrogate.Agent.fit({"queue": range(60)}, joins, orders),
        lambda: surrogate.NIM.fit(orders),
        lambda: surrogate.WGAN.fit(orders),
    ):
        with pytest.raises(ValueError, match="'n/a' in row 42"):
            learn()
    with pytest.raises(ValueError, match="holds durations"):
        surrogate.NIM.fit([f"0:{i % 9:02}:00" for i in range(60)])
