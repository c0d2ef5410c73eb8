"""A capacity that is set for several scenarios reaches what each computes with it."""

import math

import pytest
import simpy

import desim
from tests.wrapping.folders import once, write

SCRIPT = """
import simpy

def busy(servers, hours):
    env = simpy.Environment()
    desk = simpy.Resource(env, servers)

    def job():
        with desk.request() as turn:
            yield turn
            yield env.timeout(hours)

    env.process(job())
    env.run()
    return share(hours / env.now, servers)

def share(busy, count):
    return busy / count

scenarios = [(1, 10), (2, 20), (3, 30)]
shares = [busy(servers, hours) for servers, hours in scenarios]
"""


def test_each_row_of_a_table_of_scenarios_gets_it(tmp_path):
    (path := tmp_path / "desks.py").write_text(SCRIPT)
    model = desim.wrap(path).replace({"desk.capacity": 4})
    runs = desim.Simulator(workers=1).sample(model, 1, seed=0)
    assert runs["shares"].tolist() == [[0.25] * 3]


def two_days(first=1):
    def day(servers):
        env = simpy.Environment()
        desk = simpy.Resource(env, servers)

        def job():
            with desk.request() as turn:
                yield turn
                yield env.timeout(1)

        env.process(job())
        env.run()
        return 1 / servers

    return {"first": day(first), "second": day(2)}


def test_a_scenario_whose_number_is_out_of_reach_is_refused():
    model = desim.observe(desim.wrap(two_days))
    with pytest.raises(ValueError, match="also computes with that number"):
        desim.Simulator(workers=1).sample(model.replace({"desk.capacity": 4}), 1)


SHOP = """
import simpy
env, busy = simpy.Environment(), [0]
def car():
    with bay.request() as turn:
        yield turn
        minutes = 2
        yield env.timeout(minutes)
        busy[0] += minutes
def run():
    for _ in range(8):
        env.process(car())
    env.run()
"""


@pytest.mark.parametrize(
    ("made", "bays"),
    [
        ("staff = 'ab'; bay = simpy.Resource(env, len(staff))", "len(staff)"),
        ("a = 1; b = 1; bay = simpy.Resource(env, a + b)", "(a + b)"),
        ("bay = simpy.Resource(env, 2)", "2"),
        ("bay = simpy.Resource(env, 2); bays = bay.capacity", "bays"),
    ],
)
def test_a_capacity_that_a_result_would_not_follow_is_refused(tmp_path, made, bays):
    text = f"{SHOP}{made}\nrun()\nuse = busy[0] / env.now / {bays}"
    model = desim.wrap(write(tmp_path, text))
    with pytest.raises(
        (ValueError, desim.SimulationError), match=r"cannot be set.*line"
    ):
        once(model.replace({"bay.capacity": 4}))


def test_results_that_add_up_an_unscaled_time_are_unknown(tmp_path):
    text = f"{SHOP}bay = simpy.Resource(env)\nrun()\nuse = busy[0] / env.now"
    model = desim.wrap(write(tmp_path, text)).replace({"bay.time_factor": 0.5})
    with pytest.warns(desim.tracing.UnscaledWarning, match="'minutes' in line 9"):
        found = once(model)
    assert math.isnan(found["use"]) and found["bay.hold"] == 1


def test_a_factor_on_a_time_that_the_model_counts_down_is_refused(tmp_path):
    text = SHOP.replace("busy[0] += minutes", "minutes -= env.now")
    model = desim.wrap(write(tmp_path, f"{text}bay = simpy.Resource(env)\nrun()"))
    with pytest.raises(desim.SimulationError, match="time that has passed"):
        once(model.replace({"bay.time_factor": 0.5}))
