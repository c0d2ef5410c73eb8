import json
import math

import numpy as np
import pytest

import desim
from desim.optimize.space.coding import CodedSpace
from surrogate.encoding.where_rule import WhereRule

VARIABLES = {
    "n": desim.Integer(1, 6),
    "x": desim.Real(0.5, 4),
    "v": desim.Real(0, 1, size=3),
    "mode": desim.Choice(["a", "b"]),
    "lanes": desim.Subset(range(30)),
    "order": desim.Permutation(list("abc")),
}
RULES = [
    lambda p: p["n"] * p["x"] <= 9,
    lambda p: 1 < p["x"] < 3 and (p["n"] % 2 == 0 or p["mode"] == "a"),
    lambda p: np.array([1, 2, 3]) @ p["v"] <= p["x"],
    lambda p: (np.diff(p["v"]) >= 0).all(),
    lambda p: max(p["v"]) - abs(p["x"] - 2) > 0.1,
    lambda p: np.float64(2) ** p["x"] / np.sqrt(p["n"]) < 5,
    lambda p: p["n"] >= math.ceil(p["x"] * 1.2),
    lambda p: p["x"] < [1, 2, 3, 1, 2, 3][p["n"] - 1],
    lambda p: len(p["lanes"]) <= 12 and 3 in p["lanes"],
    lambda p: p["order"].index("a") < p["order"].index("c"),
]


@pytest.mark.parametrize("where", RULES)
def test_a_recorded_rule_agrees_with_its_function(where):
    space = CodedSpace(VARIABLES, where)
    rule = WhereRule(json.loads(json.dumps(WhereRule.record(space).paths)))
    designs = CodedSpace(VARIABLES).draw(300, np.random.default_rng(7))
    allowed = space.allows(designs).tolist()
    assert 0 < sum(allowed) < 300
    assert [rule(design) for design in designs] == allowed


@pytest.mark.parametrize(
    "where",
    [
        lambda p: math.sin(p["x"]) > 0.5,
        lambda p: isinstance(p["x"], float) and p["x"] < 2,
    ],
)
def test_what_cannot_be_followed_is_not_guessed(where):
    assert WhereRule.record(CodedSpace(VARIABLES, where)) is None
