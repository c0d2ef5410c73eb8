import numpy as np
import pytest

from desim.core.traffic import solve_traffic


def test_feedback_multiplies_the_flow_by_a_geometric_series():
    flow = solve_traffic([3, 1], [[0.25, 0.5], [0, 0]])
    assert flow == pytest.approx([3 / 0.75, 1 + 0.5 * 3 / 0.75])


def test_a_closed_loop_that_nobody_reaches_gets_nothing():
    assert solve_traffic([2, 0, 0], [[0, 0, 0], [0, 0, 1], [0, 1, 0]]).tolist() == [
        2,
        0,
        0,
    ]
    assert solve_traffic([0], [[1]]).tolist() == [0]
    assert solve_traffic([], []).tolist() == []


def test_a_customer_may_split():
    assert solve_traffic([1, 0], [[0, 3], [0, 0]]).tolist() == [1, 3]


@pytest.mark.parametrize("back", [1, 1.5, 0.7 + 0.2 + 0.1])
def test_a_loop_without_an_exit_has_infinite_flow(back):
    flow = solve_traffic([1, 0, 0], [[0, 1, 0], [back, 0, 0], [0, 0, 0]])
    assert flow.tolist() == [np.inf, np.inf, 0]
