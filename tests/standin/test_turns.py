"""One turn of a loop as the part."""

import numpy as np
import pytest
import simpy

import desim
from tests.standin.models import assert_same_runs, swap

LOADS = 0


class Barge:
    def __init__(self, env, hoist, start):
        self.env, self.hoist, self.__start, self.waits = env, hoist, start, []

    def sail(self):
        global LOADS
        yield self.env.timeout(self.__start)
        while True:
            if self.env.now < 0:
                break
            yield self.env.timeout(3)
            came = self.env.now
            with self.hoist.request() as turn:
                yield turn
                self.waits.append(self.env.now - came)
                yield self.env.timeout(1.25)
            LOADS += 1


def harbour(seed=0):
    global LOADS
    env, LOADS = simpy.Environment(), 0
    hoist, starts = simpy.Resource(env), np.random.default_rng(seed).uniform(0, 5, 4)
    barges = [Barge(env, hoist, start) for start in starts]
    for barge in barges:
        env.process(barge.sail())
    env.run(until=60)
    return {"loads": LOADS, "waits": [wait for b in barges for wait in b.waits]}


def test_an_endless_loop_is_swapped_turn_by_turn():
    model = desim.wrap(harbour)
    passages = desim.record(model, Barge.sail, n=1, seed=0)
    assert passages.censored == 4
    assert np.nanmin(passages.stays) == pytest.approx(4.25)
    assert_same_runs(model, swap(model, Barge.sail, 2))


def rounds(seed=0):
    env, ends = simpy.Environment(), []

    def guard(lengths):
        walked = 0.0
        for number, length in enumerate(lengths):
            if number == 35:
                break
            for _ in range(3):
                yield env.timeout(0.5)
                break
            walked += length
            if number % 2:
                continue
            yield env.timeout(0)
        ends.extend([walked, env.now])

    env.process(guard(np.random.default_rng(seed).random(50)))
    env.run()
    return {"ends": ends}


def test_another_loop_keeps_its_variables_and_its_ways_out():
    part = desim.Part("rounds.guard", turn=True)
    passages = desim.record(desim.wrap(rounds), part, n=1, seed=0)
    assert passages.stays.tolist() == [0.5] * 35 + [0]
    assert passages.to_frame()["walked"].iloc[34] == pytest.approx(17.5, abs=6)


def test_a_function_with_no_loop_has_no_turn():
    def once(env):
        yield env.timeout(1)

    with pytest.raises(ValueError, match="once has no loop"):
        desim.record(desim.wrap(harbour), desim.Part(once, turn=True), n=1)
