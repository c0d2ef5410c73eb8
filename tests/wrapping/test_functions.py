import dataclasses
import functools
import random
import types

import numpy as np
import pandas as pd
import pytest
from numpy.random import RandomState, default_rng

import desim
from tests.wrapping.folders import SIM, once


def shop(clerks, hours=8, seed=0):
    return {"seed": seed, "draws": random.random() + np.random.random(), "k": clerks}


def test_params_hold_the_defaults_but_not_the_seed():
    model = desim.wrap(shop, clerks=2)
    assert model.params == {"clerks": 2, "hours": 8}
    assert model == desim.wrap(shop, {"clerks": 2, "hours": 8})
    assert model.replace(hours=9).params == {"clerks": 2, "hours": 9}


def test_global_generators_are_seeded_and_restored():
    before = random.getstate(), np.random.get_state()[1].copy()
    a, b, again = (
        SIM.sample(desim.wrap(shop, clerks=1), 50, seed=s) for s in (1, 2, 1)
    )
    assert a["draws"].tolist() == again["draws"].tolist() != b["draws"].tolist()
    assert len(set(a["seed"])) == 50
    assert a["seed"].max() < 2**31
    assert random.getstate() == before[0]
    assert (np.random.get_state()[1] == before[1]).all()


def test_another_seed_argument_and_any_keywords():
    def adapter(**settings):
        return settings["random_no_set"] + settings["a.b"]

    model = desim.wrap(adapter, {"a.b": 0.5}, seed_argument="random_no_set")
    assert (SIM.sample(model, 3, seed=1)["value"] % 1 == 0.5).all()


def test_a_function_may_change_its_arguments():
    def greedy(queue):
        queue.append(random.random())
        return {"length": len(queue), "last": queue[-1]}

    assert (
        SIM.sample(desim.wrap(greedy, queue=[]), 3, seed=0)["length"].tolist()
        == [1] * 3
    )


@pytest.mark.parametrize(
    "convert", [dict, pd.Series, lambda row: pd.DataFrame(row, index=["only"])]
)
def test_results_of_several_types(convert):
    name = "05_total_time(non-trauma)"
    model = desim.wrap(lambda seed: convert({name: seed % 1000 / 1000, "n": 3}))
    samples = SIM.sample(model, 4, seed=1)
    assert samples.outputs == [name, "n"]
    assert samples["n"].tolist() == [3] * 4


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (None, "returned nothing"),
        ({"who": "me"}, "'who' is 'me'"),
        ({"grid": np.ones((2, 2))}, "1-D"),
    ],
)
def test_unusable_results_are_named(result, message):
    with pytest.raises(desim.SimulationError, match=message):
        SIM.sample(desim.wrap(lambda: result), 1)


@pytest.mark.parametrize(
    "fixed",
    [
        lambda: random.seed(3) or random.random(),
        lambda: random.Random(3).random(),
        lambda: np.random.seed(3) or np.random.random(),
        lambda: default_rng(3).random(),
        lambda: RandomState(seed=3).rand(),
        lambda: np.random.Generator(np.random.PCG64(3)).random(),
        lambda: default_rng(np.random.SeedSequence(3).spawn(2)[1]).random(),
    ],
)
def test_a_fixed_seed_beside_a_given_one_is_refused_until_it_is_to_vary(fixed):
    def total(seed):
        return fixed() + default_rng(seed).random()

    before = fixed()
    with pytest.raises(desim.SimulationError, match=r"line \d+ of .*test_functions"):
        SIM.sample(desim.wrap(total), 2, seed=1)
    mixed = desim.wrap(total, keep_seeds=False)
    first, again = (SIM.sample(mixed, 100, seed=1)["value"] for _ in "ab")
    # Two uniforms have a variance of 1/6, and its estimate a standard error of 0.02.
    assert first.var() == pytest.approx(1 / 6, abs=0.06)
    assert first.tolist() == again.tolist()
    assert fixed() == before and RandomState is np.random.mtrand.RandomState


def test_seeds_from_the_replications_and_kept_ones_draw_as_they_do_unwrapped():
    def draws(seed):
        assert isinstance(RandomState(1), RandomState)
        own, layout = default_rng(seed + 1).random(), default_rng(5).random()
        return {"seed": seed, "own": own, "layout": layout}

    mixed, kept = (
        SIM.sample(desim.wrap(draws, keep_seeds=keep).replace(), 1, seed=1)
        for keep in (False, True)
    )
    plain = draws(int(kept["seed"][0]))
    assert mixed["own"] == kept["own"] == plain["own"]
    assert mixed["layout"] != kept["layout"] == plain["layout"]


def test_wrong_arguments_are_refused_at_once():
    def process(env):
        yield env.timeout(1)

    with pytest.raises(ValueError, match="did you mean 'clerks'"):
        desim.wrap(shop, clerk=2)
    with pytest.raises(TypeError, match="needs a value for 'clerks'"):
        desim.wrap(shop)
    with pytest.raises(ValueError, match="each replication"):
        desim.wrap(shop, clerks=1, seed=3)
    with pytest.raises(TypeError, match="SimPy process"):
        desim.wrap(process)


def test_a_sampler_of_the_global_generator_follows_the_functions_own_seeding():
    def model(draw, seed):
        random.seed(seed)
        return {"drawn": draw(1), "expected": random.Random(seed).expovariate(1)}

    runs = desim.Simulator().sample(desim.wrap(model, draw=random.expovariate), 3)
    assert runs["drawn"].tolist() == runs["expected"].tolist()


def test_independent_runs_do_not_depend_on_the_state_of_a_generator_passed_in():
    def model(rng, draw):
        return rng.random() + draw(1)

    def runs():
        random.random()
        made = desim.wrap(model, rng=np.random.default_rng(), draw=random.expovariate)
        return desim.Simulator().sample(made, 3, seed=1, common=False)["value"].tolist()

    assert runs() == runs()


def test_labels_in_a_row_are_left_out_and_dataclasses_are_read():
    row = pd.DataFrame({"scenario": ["base"], "wait": [2.5], "lost": [pd.NA]})
    record = dataclasses.make_dataclass("Result", ["wait", "lost"])(2.5, None)
    for result in (row, row.iloc[0], record):
        runs = desim.Simulator().sample(desim.wrap(lambda r: r, r=result), 1)
        assert runs.outputs == ["wait", "lost"]
        np.testing.assert_array_equal([runs["wait"], runs["lost"]], [[2.5], [np.nan]])


def test_the_text_in_a_result_object_is_a_label():
    @dataclasses.dataclass
    class Result:
        name: str
        made: int

    model = desim.wrap(lambda: Result("bikes", 7))
    assert dict(desim.Simulator().sample(model, 1)) == {"made": [7]}


@pytest.mark.parametrize(
    ("result", "expected"),
    [
        ((1.5, "base", [2, 3]), {"value.0": 1.5, "value.2": [2, 3]}),
        ([2, 3], {"value": [2, 3]}),
        ({"title": "base", "by": {"who": "me", 7: 1}}, {"by.7": 1}),
        ([{"who": "a", "wait": 2}, {"who": "b", "wait": 3}], {"wait": [2, 3]}),
        (pd.DataFrame({"who": ["a", "b"], "wait": [2, 3]}), {"wait": [2, 3]}),
        (types.SimpleNamespace(name="a", lost=4, waits=[2]), {"lost": 4, "waits": [2]}),
    ],
)
def test_the_numbers_in_any_result_are_its_outputs(result, expected):
    assert once(desim.wrap(lambda: result)) == expected


@pytest.mark.parametrize("other", [random.random, lambda: default_rng().random()])
def test_a_fixed_seed_varies_alone_and_is_refused_beside_other_randomness(other):
    def alone():
        np.random.seed(3)
        return np.random.random()

    assert len(set(SIM.sample(desim.wrap(alone), 5, seed=1)["value"])) == 5
    with pytest.raises(desim.SimulationError, match="keep_seeds=True"):
        SIM.sample(desim.wrap(lambda: other() + alone()), 2, seed=1)


def test_derived_cached_and_unused_seeds_draw_as_they_do_unwrapped():
    @functools.cache
    def layout():
        return default_rng(42).random()

    def draws(seed):
        default_rng(0)
        seeds = [seed * 1000 + 1, default_rng(seed).integers(2**31)]
        total = sum(default_rng(each).random() for each in seeds)
        return {"seed": seed, "total": total + layout()}

    runs = SIM.sample(desim.wrap(draws), 5, seed=1)
    layout.cache_clear()
    assert runs["total"].tolist() == [draws(int(s))["total"] for s in runs["seed"]]


@pytest.mark.parametrize("label", [{}, {"title": "base"}])
@pytest.mark.parametrize("kind", [list, tuple, pd.Series])
def test_run_gives_paths_as_arrays(kind, label):
    model = desim.wrap(lambda: {"waits": kind([1, 2]), **label})
    waits = model.run(None, desim.Streams(1))["waits"]
    assert type(waits) is np.ndarray and waits.tolist() == [1, 2]
