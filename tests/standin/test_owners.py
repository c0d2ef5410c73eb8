"""One part that runs for a few objects, which differ only deep inside."""

import numpy as np
import pytest
import simpy

import desim
from tests.standin.models import swap


class Fixed:
    def __init__(self, time):
        self.time = time

    def __call__(self):
        return self.time


class Quick:
    def __call__(self):
        return 0.25


class Slow:
    def __call__(self):
        return 0.75


class Step:
    def __init__(self, draw):
        self.draw = draw

    def work(self, env):
        yield env.timeout(self.draw())


def work(env, draw):
    yield env.timeout(draw())


def always(time):
    return lambda: time


DRAWS = {
    "objects": lambda: (Fixed(0.25), Fixed(0.75)),
    "classes": lambda: (Quick(), Slow()),
    "lambdas": lambda: (lambda: 0.25, lambda: 0.75),
    "closures": lambda: (always(0.25), always(0.75)),
    "methods": lambda: (Fixed(0.25).__call__, Fixed(0.75).__call__),
}


def two_steps(kind, target, seed):
    env, rng, times = simpy.Environment(), np.random.default_rng(seed), ([], [])
    steps = [Step(draw) for draw in DRAWS[kind]()]

    def jobs():
        for which in rng.integers(2, size=100):
            began, step = env.now, steps[which]
            yield from work(env, step.draw) if target == "work" else step.work(env)
            times[which].append(env.now - began)

    env.run(env.process(jobs()))
    return {"quick": np.mean(times[0]), "slow": np.mean(times[1])}


@pytest.mark.parametrize("target", [work, Step.work], ids=["argument", "attribute"])
@pytest.mark.parametrize("kind", DRAWS)
def test_objects_that_share_a_part_keep_their_own_times(kind, target):
    model = desim.wrap(two_steps, kind=kind, target=target.__qualname__)
    found = swap(model, target, 1).run(simpy.Environment(), desim.Streams(1))
    assert found == pytest.approx({"quick": 0.25, "slow": 0.75})
