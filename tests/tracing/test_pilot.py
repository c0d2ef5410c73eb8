import random

import numpy as np
import pytest
import simpy

import desim
from tests.tracing.shops import single_server, use


class Line(desim.Model):
    stages: int = 2
    servers: int = 1

    def run(self, env, streams):
        machines = [simpy.Resource(env, self.servers) for _ in range(self.stages)]

        def job():
            for machine in machines:
                yield from use(env, machine, 0.8)

        def arrivals():
            while True:
                yield env.timeout(streams["gaps"].exponential(1))
                env.process(job())

        env.process(arrivals())
        try:
            env.run()  # for ever
        except Exception:
            pytest.fail("the pilot's stop must not reach the model")


def design(graph):
    return {
        (node, name): value
        for node, attributes in graph.nodes.items()
        for name, value in attributes.items()
        if name not in graph.measured
    }


def test_only_capacity_and_load_change_with_the_servers():
    one, two = design(Line().as_graph()), design(Line(servers=2).as_graph())
    assert one["machines[1]", "service"] == pytest.approx(0.8)
    assert one["source", "rate"] == pytest.approx(1, abs=4 / 3000**0.5)
    for (node, name), value in one.items():
        factor = {"capacity": 2, "load": 0.5}.get(name)
        if not isinstance(value, str):
            assert two[node, name] == pytest.approx(value * (factor or 1), rel=0.01)


def test_the_pilot_is_repeatable_quiet_and_leaves_the_generators_alone(capsys):
    def noisy():
        print("open")
        single_server(
            50, seed=None, service=random.random() * np.random.default_rng().random()
        )

    states = random.getstate(), np.random.get_state()[1].tolist()
    assert desim.wrap(noisy).as_graph() == desim.wrap(noisy).as_graph()
    assert (random.getstate(), np.random.get_state()[1].tolist()) == states
    assert capsys.readouterr().out == ""


def test_a_model_without_resources_is_one_node():
    assert len(desim.wrap(lambda x=1: x).as_graph().nodes) == 1


def test_a_short_model_is_repeated_until_its_rare_branch_shows():
    def shop(seed):
        env = simpy.Environment()
        usual, rare = simpy.Resource(env), simpy.Resource(env)
        for _ in range(20):
            env.process(use(env, rare if random.random() < 0.03 else usual, 1))
        env.run()

    assert desim.wrap(shop).as_graph().edges["source", "rare"]["share"] < 0.1
