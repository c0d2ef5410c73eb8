"""A capacity that is set for several scenarios reaches what each computes with it."""

import pytest
import simpy

import desim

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
