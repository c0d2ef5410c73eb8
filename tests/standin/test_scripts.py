"""Parts of wrapped scripts, wherever their code lies."""

import gc

import pytest

import desim
from tests.standin.models import assert_same_runs, swap
from tests.wrapping.folders import once, write

PRESS = """
import simpy
pressed = {"minutes": 0}

def shirt(env, iron):
    with iron.request() as turn:
        yield turn
        yield env.timeout(3)
    pressed["minutes"] += 3

def day():
    env = simpy.Environment()
    iron = simpy.Resource(env)
    def basket():
        for _ in range(30):
            env.process(shirt(env, iron))
            yield env.timeout(2)
    env.process(basket())
    env.run()
"""
pytestmark = pytest.mark.filterwarnings("ignore:all replications are identical")


@pytest.mark.parametrize("module", ["press", "lib.press"])
def test_a_part_in_an_imported_module_is_recorded_in_every_run(tmp_path, module):
    files = {module.replace(".", "__"): PRESS}
    model = desim.wrap(write(tmp_path, f"from {module} import day\nday()", **files))
    assert len(desim.record(model, "shirt", n=3, seed=1)) == 90
    assert_same_runs(model, swap(model, "shirt", 1))


def test_a_swap_keeps_the_number_in_a_report_and_leaves_the_users_file(tmp_path):
    report = tmp_path / "report.txt"
    report.write_text("mine")
    line = "f'Hours: {pressed[\"minutes\"] / 60}'"
    text = f"day()\nwith open({str(report)!r}, 'w') as file: file.write({line})"
    fast = swap(desim.wrap(write(tmp_path, PRESS + text)), "shirt", 1)
    assert once(fast)["printed.hours"] == 1.5
    assert report.read_text() == "mine"


def test_each_successor_is_a_passage_of_its_own(tmp_path):
    text = """
        import simpy
        def card():
            with press.request() as turn:
                yield turn
                yield env.timeout(2)
            env.process(card())
        env = simpy.Environment()
        press = simpy.Resource(env)
        env.process(card())
        env.run(41)
    """
    passages = desim.record(desim.wrap(write(tmp_path, text)), "card", n=1, seed=1)
    assert len(passages) == 21


OVERRIDDEN = """
import simpy
class Station:
    def charge(self, env):
        raise NotImplementedError
class Fast(Station):
    def charge(self, env):
        yield env.timeout(2)
env = simpy.Environment()
env.run(env.process(Fast().charge(env)))
done = env.now
"""


def test_a_short_name_passes_over_an_abstract_method(tmp_path):
    (script := tmp_path / "chargers.py").write_text(OVERRIDDEN)
    assert desim.record(desim.wrap(script), "charge", n=1).stays.tolist() == [2]


def test_finished_runs_are_freed(tmp_path):
    text = PRESS.replace("(env, iron)", "(env, iron, linen)").replace(
        "def day():", "class Linen: pass\nlinen = Linen()\n\ndef day():"
    )
    model = desim.wrap(write(tmp_path, text + "day()\n"))
    desim.Simulator(workers=1).sample(swap(model, "shirt"), 20, seed=0)
    gc.collect()
    gc.collect()  # the first one closes the generators
    assert sum(type(each).__name__ == "Linen" for each in gc.get_objects()) <= 2
