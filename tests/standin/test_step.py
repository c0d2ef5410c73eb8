"""The compiled step, against torch and against SimPy itself."""

import numpy as np
import pytest
import simpy

from desim.substitution.recording.itinerary import DELAY, RELEASE, SEIZE
from surrogate.standin.inputs import Column
from surrogate.standin.replay.itineraries.from_network import plain_table
from surrogate.standin.replay.learning import forward
from surrogate.standin.replay.learning.weights import ReplayWeights
from surrogate.standin.replay.plan import allocate
from surrogate.standin.replay.run import ReplayRun
from surrogate.standin.run import RunContext


def test_the_compiled_network_equals_torch():
    import torch

    from surrogate.nn.training import seeded_torch
    from surrogate.standin.replay.learning.network import ItineraryNetwork

    rng = np.random.default_rng(0)
    columns = [
        Column("parameter", "mean", rng.uniform(1, 9, 20)),
        Column("trait", "job.offset", rng.normal(size=20)),
        Column("parameter", "chance", rng.random(20), odds=True),
        Column("crowd", "", rng.poisson(3, 20).astype(float)),
    ]
    with seeded_torch(0), torch.no_grad():
        network = ItineraryNetwork(rng.normal(size=(5, 7)), rng.random((4, 7)) < 0.6)
        network.last.normal_(0, 0.3)
        scaled = torch.tensor(np.column_stack([c.scaled for c in columns]))
        expected = network(scaled).exp().numpy()
        weights = ReplayWeights.of(columns, *network.arrays())
    table, found = weights.table({}, []), np.empty_like(expected)
    for row, out in enumerate(found):
        table[:, forward.VALUE] = [column.values[row] for column in columns]
        forward.forward(table, weights.hidden, weights.last, out)
    np.testing.assert_allclose(found, expected, rtol=1e-12)


def random_itinerary(rng, stations):
    steps = []
    for _ in range(rng.integers(1, 6)):
        held = sorted(rng.choice(stations, rng.integers(3), replace=False))
        for station in held:
            steps += [(SEIZE, station, rng.integers(3)), (DELAY, "", rng.random())]
        steps.append((DELAY, "", rng.exponential(0.5)))
        steps += [(RELEASE, station, 0) for station in held]
    return steps


def on_simpy(env, steps, resources):
    requests = {}
    try:
        for kind, station, amount in steps:
            if kind == SEIZE:
                requests[station] = resources[station].request(priority=amount)
                yield requests[station]
            elif kind == DELAY:
                yield env.timeout(amount)
            else:
                yield resources[station].release(requests.pop(station))
    finally:
        for station, request in requests.items():
            request.cancel()
            resources[station].release(request)


@pytest.mark.parametrize("seed", range(4))
def test_the_queues_equal_simpys_entity_for_entity(seed):
    """With priorities, nested holds, revisits, interrupts and overload."""
    rng = np.random.default_rng(seed)
    servers = dict(zip("abcd", rng.integers(1, 4, 4).tolist(), strict=True))
    plans = [random_itinerary(rng, list(servers)) for _ in range(200)]
    came = np.cumsum(rng.exponential([0.2, 1, 2, 4][seed], 200))
    patience = np.where(rng.random(200) < 0.3, rng.exponential(4, 200), 1e9)

    def exits(visit):
        left = np.full(200, np.nan)

        def entity(number):
            yield env.timeout(came[number])
            try:
                yield from visit(number)
            except simpy.Interrupt:
                left[number] = -env.now
            else:
                left[number] = env.now

        def caller(number, process):
            yield env.timeout(came[number] + patience[number])
            if process.is_alive:
                process.interrupt()

        for number in range(200):
            env.process(caller(number, env.process(entity(number))))
        env.run(until=1e8)
        return left

    env = simpy.Environment()
    resources = {name: simpy.PriorityResource(env, c) for name, c in servers.items()}
    expected = exits(lambda number: on_simpy(env, plans[number], resources))
    groups = [
        (number, tuple(s[:2] for s in steps), np.array([[s[2] for s in steps]], float))
        for number, steps in enumerate(plans)
    ]
    table = plain_table(list(servers), groups, range(200))
    env = simpy.Environment()
    inside = ReplayRun(
        RunContext(env, rng), allocate(table, list(servers.values()), {})
    )
    found = exits(lambda number: inside.visit({table.traits[0]: number}))
    assert (expected < 0).any() and not np.isnan(expected).any()
    np.testing.assert_allclose(found, expected, rtol=1e-9)
