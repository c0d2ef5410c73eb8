import collections
import itertools
import json
import types

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import desim
from desim import Choice, Integer, Permutation, Real, Space, Subset
from desim.optimize.space.moves import neighbours
from desim.optimize.space.space import coded
from desim.optimize.space.variables import variable_from_dict, variable_to_dict
from tests.optimize.cases import Shop


class Any(desim.Model):
    a: object = None
    b: object = None
    c: object = None


VARIABLES = [
    Real(-1, 2),
    Real([0, 5], [1, 5]),
    Integer(-2, 3),
    Integer(0, 4, size=3),
    Choice(["fifo", "lifo", None]),
    Choice([3, 1, 2.5]),
    Subset([(0, 1), (1, 2), (0, 2)]),
    Permutation(["a", "b", "c", "d"]),
    Permutation([1, 1, 2]),
]


def test_a_sample_has_one_point_in_each_slice_of_each_variable():
    models = Space(Shop, tills=Real(0, 50), speed=Real(100, 150)).sample(50, seed=0)
    assert sorted(int(m.tills) for m in models) == list(range(50))
    assert sorted(int(m.speed) for m in models) == list(range(100, 150))


def test_integers_include_both_ends_and_repeat_evenly():
    models = Space(Shop, tills=Integer(1, 4)).sample(12, seed=0)
    assert collections.Counter(m.tills for m in models) == {1: 3, 2: 3, 3: 3, 4: 3}
    assert {type(m.tills) for m in models} == {int}


def test_seeds_repeat():
    space = Space(Any, a=Real(0, 1), b=Permutation(range(5)))
    assert space.sample(5, seed=1) == space.sample(5, seed=1) != space.sample(5, seed=2)


@given(st.lists(st.sampled_from(VARIABLES), min_size=1, max_size=3), st.integers(0, 99))
def test_designs_and_their_neighbours_survive_a_round_trip(variables, seed):
    space = coded(Space(Any, dict(zip("abc", variables, strict=False))))
    rng = np.random.default_rng(seed)
    designs = space.draw(5, rng)
    for design in np.vstack([designs, neighbours(space, designs, rng)]):
        params = space.params(design)
        assert space.params(space.design(params)) == params
        assert params == {name: getattr(space.model(design), name) for name in params}
    assert ((space.features(designs) >= 0) & (space.features(designs) <= 1)).all()


@pytest.mark.parametrize("variable", VARIABLES)
def test_variables_survive_json(variable):
    assert (
        variable_from_dict(json.loads(json.dumps(variable_to_dict(variable))))
        == variable
    )


def test_every_design_is_listed_once():
    space = Space(Any, a=Subset([1, 2, 3]), b=Permutation([1, 2, 3]), c=Integer(0, 1))
    rows = coded(space)
    assert len({rows.model(d) for d in rows.every(1000)}) == space.count == 8 * 6 * 2


def test_a_permutation_with_repeats_has_each_order_once():
    space, orders = Space(Any, a=Permutation(list("abaca"))), itertools.permutations
    assert space.count == 20
    assert {model.a for model in space.sample(20, seed=0)} == set(orders("abaca"))
    assert len(set(space.sample(9, seed=0))) == 9
    assert len(set(Space(Any, a=Permutation([0] * 30 + [1])).sample(40, seed=0))) == 31


def test_subsets_come_in_all_sizes():
    sizes = {len(m.a) for m in Space(Any, a=Subset(range(12))).sample(300, seed=0)}
    assert sizes == set(range(13))


def test_a_cap_on_a_total_that_leaves_one_corner_is_found():
    space = Space(Any, a=Real(0, 1, size=12), where=lambda p: p["a"].sum() <= 1)
    models = space.sample(30, seed=0)
    assert len(set(models)) == 30
    assert all(m.a.sum() <= 1 for m in models)


def test_every_way_to_build_a_model():
    variables = {"tills": Integer(2, 2)}
    for build in (Shop, Shop(), lambda tills: Shop(tills=tills), lambda p: Shop(**p)):
        assert Space(build, variables).sample(1) == [Shop(tills=2)]
    nested = Space(Any(a={"desk": Shop(speed=3)}), {"a.desk.tills": Integer(5, 5)})
    assert nested.sample(1)[0].a["desk"] == Shop(tills=5, speed=3)
    wrapped = Space(desim.wrap(lambda where=0: where), {"where": Integer(7, 7)})
    assert wrapped.sample(1)[0].params == {"where": 7}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Space(Shop), "empty"),
        (lambda: Real(2, 1), "reversed"),
        (lambda: Integer([0, 5], [1, 4]), "reversed"),
        (lambda: Integer(0.5, 3), "whole"),
        (lambda: Real(0, np.inf), "finite"),
        (lambda: Real(0, np.nan), "finite"),
        (lambda: Real([0, 0], 1, size=3), "size"),
        (lambda: Real(0, 1, size=0), "at least 1"),
        (lambda: Choice([]), "empty"),
        (lambda: Choice("abc"), "list"),
        (lambda: Subset([1, 1]), "twice"),
        (lambda: Permutation(range(10**9)), "at most"),
        (lambda: Space(Shop, tills=3), "fixed value"),
        (lambda: Space(Shop, till=Integer(1, 2)), "did you mean 'tills'"),
        (lambda: Space(Shop(), sped=Real(1, 2)), "did you mean 'speed'"),
        (lambda: Space(lambda tills: 1.0, tills=Real(1, 2)).sample(1), "desim.wrap"),
        (
            lambda: Space(Shop, tills=Real(1, 2), where=lambda p: False).sample(1),
            "where",
        ),
        (
            lambda: Space(Shop, tills=Integer(1, 2), where=lambda p: 0).sample(1),
            "where",
        ),
        (
            lambda: Space(Shop, tills=Real(1, 2), where=lambda p: p["til"]).sample(1),
            "tills",
        ),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


class Mix(desim.Model):
    share: float = 0.0
    reserved: float = 0.4
    prices: tuple = (2, 5)

    def run(self, env, streams):
        return {"yield": self.share + 0.001 * streams["noise"].normal()}


@pytest.mark.parametrize(
    ("build", "most"),
    [
        (Mix, 0.6),
        (Mix(reserved=0.2), 0.8),
        (lambda share, reserved=0.7, prices=(2, 5): Mix(share=share), 0.3),
    ],
)
def test_where_and_cost_read_parameters_that_are_not_varied(build, most):
    space = desim.Space(
        build,
        share=desim.Choice([0.3, 0.6, 0.8, 0.9]),
        where=lambda p: sum(p.values()) + p["reserved"] <= 1,
    )
    best = desim.maximize(
        "yield", space, cost=lambda p: p["prices.1"], budget=40, seed=0
    )
    assert best.params == {"share": most}
    assert best.estimate.value == pytest.approx(most - 5, abs=0.01)
    assert space.where(types.MappingProxyType({"share": most}))
    assert not space.where({"share": 0.9})


def test_a_parameter_that_is_partly_varied_is_not_read_as_fixed():
    varied = {"prices.0": desim.Integer(1, 3)}
    with pytest.raises(KeyError, match="changes with the variable 'prices"):
        desim.Space(Mix(), varied, where=lambda p: sum(p["prices"]) < 8).sample(1)
    with pytest.raises(KeyError, match="did you mean 'reserved'"):
        desim.Space(Mix(), varied, where=lambda p: p["reserve"]).sample(1)
