import numpy as np
import pytest
from scipy import stats

import desim
from desim.analysis.closed_forms import jackson, mg1, mmc, mmck


def test_mmck_agrees_with_the_stationary_law_of_its_generator():
    rates = np.diag([3.0] * 5, 1) + np.diag([1.25, 2.5, 2.5, 2.5, 2.5], -1)
    balance = np.vstack([(rates - np.diag(rates.sum(axis=1))).T[:-1], np.ones(6)])
    chances = np.linalg.solve(balance, np.eye(6)[-1])
    state = mmck(arrival_rate=3, service_rate=1.25, servers=2, capacity=5)
    assert state.lost_share == pytest.approx(chances[-1])
    assert state.occupancy == pytest.approx(chances @ np.arange(6))
    assert state.utilization == pytest.approx(chances @ [0, 0.5, 1, 1, 1, 1])


def test_textbook_values():
    assert mmc(arrival_rate=0.8, service_rate=1).sojourn == pytest.approx(5)
    three = mmc(arrival_rate=2, service_rate=1, servers=3)
    assert (three.chance_of_waiting, three.queue) == pytest.approx((4 / 9, 8 / 9))
    uniform = mg1(arrival_rate=0.5, service=stats.uniform(0, 2))
    assert uniform.wait == pytest.approx(2 / 3)
    assert mg1(
        arrival_rate=0.8, service=desim.Exponential(mean=1)
    ).wait == pytest.approx(4)


def test_thousands_of_servers_do_not_overflow():
    state = mmc(arrival_rate=10_000, service_rate=1, servers=10_100)
    halfin_whitt = 1 / (1 + stats.norm.cdf(1) / stats.norm.pdf(1))
    assert state.chance_of_waiting == pytest.approx(halfin_whitt, rel=0.02)


def test_a_loop_multiplies_the_flow():
    found = jackson(
        arrival_rates={"a": 1},
        service_rates={"a": 4, "idle": 1},
        routing={"a": {"a": 0.5}},
    )
    assert found.stations["a"].throughput == pytest.approx(2)
    assert found.sojourn == pytest.approx(1)
    assert found.stations["idle"].wait == 0


@pytest.mark.parametrize(
    ("routing", "message"),
    [
        ({"a": {"a": 1}}, "no way out from 'a'"),
        ({"a": {"b": 1}}, "unknown station 'b'"),
        ({"a": {"a": 1.2}}, "from 'a' add up to 1.2"),
        ({"a": {"a": 0.9}}, "station 'a': the load is 2.5"),
    ],
)
def test_bad_networks_are_refused(routing, message):
    with pytest.raises(ValueError, match=message):
        jackson(arrival_rates={"a": 1}, service_rates={"a": 4}, routing=routing)
