import math
import pickle

import pytest

import desim
from tests.wrapping.folders import WASH, once, write


@pytest.mark.parametrize(
    ("main", "module", "name"),
    [
        ("import knobs; wash(knobs.BAYS)", "knobs", "knobs.BAYS"),
        ("from lib.knobs import *; wash(BAYS)", "lib__knobs", "lib.knobs.BAYS"),
        (
            "import sys, os; sys.path.append(os.path.join(os.path.dirname(__file__), 'src'))\n"
            "from knobs import BAYS as n; wash(n)",
            "src__knobs",
            "knobs.BAYS",
        ),
    ],
)
def test_a_constant_in_the_scripts_own_module(tmp_path, main, module, name):
    model = desim.wrap(write(tmp_path, WASH + main, **{module: "BAYS = 1"}))
    assert model.params == {name: 1}
    two = pickle.loads(pickle.dumps(model.replace({name: 2})))
    assert [once(each)["bay.wait"] for each in (two, model)] == [1, 3]


def test_options_arguments_and_typed_answers(tmp_path):
    main = """
import argparse
parser = argparse.ArgumentParser()
parser.add_argument("-b", "--bays", type=int, required=True)
parser.add_argument("--double", action="store_true")
parser.add_argument("extra", type=int, nargs="?", default=0)
args = parser.parse_args()
wash(args.bays * (1 + args.double) + args.extra + int(input("More? ")))
"""
    model = desim.wrap(write(tmp_path, WASH + main))
    assert model.params == {"--bays": None, "--double": False}
    with pytest.raises(desim.SimulationError, match="required: -b/--bays"):
        once(model)
    with pytest.raises(desim.SimulationError, match=r"asks 'More\?'.*\"input\""):
        once(model.replace({"--bays": 1}))
    with pytest.raises(ValueError, match="did you mean '--bays'"):
        model.replace({"--bay": 1})
    model = model.replace({"-b": 1, "input": [0]})
    changes = [{}, {"--double": True}, {"argv": [1]}, {"input.0": 3}]
    assert [once(model.replace(c))["bay.wait"] for c in changes] == [3, 1, 1, 0]


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("UNUSED", "no effect"),
        ("PASSED", "no effect"),
        ("SHOWN", "no effect"),
        ("bays", "no effect"),
        ("knobs.SPARE", "no effect"),
        ("knobs.RESET", "changes 'knobs.RESET'"),
    ],
)
def test_a_constant_with_no_effect_is_refused_and_not_offered(tmp_path, name, message):
    main = """
import knobs as k
UNUSED, SHOWN, PASSED, bays, USED = 1, 2, 2, 3, 1
class Shop:
    def __init__(self, size, minutes):
        self.size, self.opens = size, 9
        self.minutes = minutes
def build(size, minutes):
    return Shop(size, minutes=minutes)
k.RESET = 0
def never_called():
    return UNUSED
print(f"{SHOWN:d} bays", wash(build(USED, PASSED).size + k.RESET))
"""
    model = desim.wrap(write(tmp_path, WASH + main, knobs="SPARE = 1\nRESET = 1"))
    assert model.params == {"USED": 1}
    with pytest.raises(ValueError, match=message):
        model.replace({name: 2})


def test_a_constant_of_a_module_that_the_run_never_imports_is_refused(tmp_path):
    main = WASH + "if not wash(1):\n    import knobs; wash(knobs.BAYS)"
    model = desim.wrap(write(tmp_path, main, knobs="BAYS = 1"), {"knobs.BAYS": 2})
    with pytest.raises(desim.SimulationError, match="never imported"):
        once(model)


def test_a_constant_that_a_nested_function_counts_down_has_an_effect(tmp_path):
    text = """
        STOCK = 3
        def shop(left):
            def sell():
                nonlocal left
                left -= 1
                return left
            return sell()
        rest = shop(STOCK)
    """
    assert once(desim.wrap(write(tmp_path, text), STOCK=9)) == {"rest": 8}


IDLE = """
BAYS, MINUTES, LIMIT, POLICY = 1, 5, 100, 0
class Shop:
    def set_up(self, minutes):
        self.minutes = minutes
        self.minutes = 2
        return self.minutes
cost = Shop().set_up(MINUTES) * min(wash(BAYS), LIMIT if POLICY else 9)
"""


def test_a_constant_that_is_read_in_vain_is_found_by_running(tmp_path):
    path = write(tmp_path, WASH + IDLE)
    with pytest.raises(ValueError, match=r"'MINUTES' has no effect.*\[6, 5, 1, 61\]"):
        desim.wrap(path, MINUTES=6)
    assert once(desim.wrap(path, MINUTES=6, check_effects=False))["cost"] == 6


def test_a_limit_has_an_effect_if_some_value_binds_under_the_other_settings(tmp_path):
    model = desim.wrap(write(tmp_path, WASH + IDLE))
    with pytest.warns(desim.tracing.NoEffectWarning, match="'LIMIT'"):
        model.replace(BAYS=2, LIMIT=50)
    assert once(model.replace(POLICY=1, LIMIT=2))["cost"] == 4


PAID = WASH.replace("return mean_wait", "return 10 * bays")


@pytest.mark.parametrize(
    ("main", "given", "costs"),
    [
        ("BAYS = 1; wash(BAYS); costs = [10 * BAYS]", {}, [40]),
        ("costs = [wash(1), wash(2), 3]", {}, [40, 40, 3]),
        ("STAFF = 3; n = STAFF - 2; wash(n); costs = [10 * n]", {}, [40]),
        ("n = int(input()); wash(n); costs = [10 * n]", {"input": [1]}, [40]),
        ("costs = [wash(n) for n in range(1, 3)]", {}, [40, 40]),
    ],
)
def test_the_script_computes_with_the_capacity_that_is_set(
    tmp_path, main, given, costs
):
    model = desim.wrap(write(tmp_path, PAID + main), given | {"bay.capacity": 4})
    assert once(pickle.loads(pickle.dumps(model)))["costs"] == costs


def test_a_number_that_two_stations_share_blanks_only_what_is_computed_with_it(
    tmp_path,
):
    text = WASH.replace(
        "    def car", "    dryer = simpy.Resource(env, bays)\n    def car"
    )
    assert (
        once(desim.wrap(write(tmp_path, text + "wash(1)"), {"bay.capacity": 4}))[
            "wash.mean_wait"
        ]
        == 0
    )
    path = write(tmp_path, text + "N = 1; x = wash(N); y = x + N")
    with pytest.warns(desim.tracing.UnadjustedWarning):
        found = once(desim.wrap(path, {"bay.capacity": 4}))
    assert found["x"] == 0 and math.isnan(found["y"])


def test_a_number_that_is_local_to_a_function(tmp_path):
    main = """
def main():
    bays, shown, total = 1, 2, 0
    total += wash(bays)
    print(shown, "each", total / bays)
def never_called():
    bays = 3
    wash(bays)
main()
"""
    model = desim.wrap(write(tmp_path, WASH + main))
    assert model.params == {"main.bays": 1}
    found = once(model.replace({"main.bays": 2}))
    assert (found["bay.wait"], found["printed.each"]) == (1, 0.5)


def test_the_graph_of_several_environments_is_of_them_all(tmp_path):
    model = desim.wrap(write(tmp_path, WASH + "BAYS = 1; wash(BAYS); wash(2)"))
    graphs = [model.replace(BAYS=bays).as_graph() for bays in (1, 4)]
    assert [graph.nodes["bay"]["capacity"] for graph in graphs] == [1.5, 3]


def test_a_constant_in_the_loop_over_replications(tmp_path):
    main = WASH + "for run in range(2):\n    bays = 1\n    wash(bays)"
    model = desim.wrap(write(tmp_path, main))
    assert model.params == {"bays": 1}
    assert once(model.replace(bays=2))["all_runs.bay.wait"] == 1


def test_a_capacity_that_is_out_of_reach_and_is_summed_is_unknown(tmp_path):
    main = """
import json, simpy
plan = json.loads('{"bays": 2, "tills": 1}')
env = simpy.Environment()
bay = simpy.Resource(env, plan["bays"])
env.run(1)
staff = sum((plan["bays"], plan["tills"]))
"""
    with pytest.warns(desim.tracing.UnadjustedWarning):
        found = once(desim.wrap(write(tmp_path, main), {"bay.capacity": 3}))
    assert math.isnan(found["staff"])
