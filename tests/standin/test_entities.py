"""What an entity brings with it, and what it chooses on entry, is followed exactly."""

import enum

import numpy as np
import pandas as pd
import simpy

import desim
import surrogate
from tests.standin.models import assert_same_runs, source, swap


class Step(enum.Enum):
    CAME, BEGAN = 1, 2


class Enrolment(desim.Model):
    """Each student is a row of a table, with a time to come and a number of forms."""

    def enrol(self, env, student, desk, stamps):
        yield env.timeout(student["comes"] - env.now)
        with desk.request() as turn:
            yield turn
            stamps[Step.BEGAN] = env.now
            yield env.timeout(0.5 * student["forms"] + 1)

    def run(self, env, streams):
        rng, desk = streams["students"], simpy.Resource(env, 2)
        table = pd.DataFrame(
            {"comes": rng.uniform(0, 60, 30), "forms": rng.uniform(0, 4, 30)}
        )
        stamps = [{} for _ in range(30)]
        for (_, student), own in zip(table.iterrows(), stamps, strict=True):
            env.process(self.enrol(env, student, desk, own))
        env.run()
        return {"began": np.array([own[Step.BEGAN] for own in stamps]), "end": env.now}


def test_delays_that_a_row_gives_are_worked_out_also_after_loading(tmp_path):
    passages = desim.record(Enrolment(), Enrolment.enrol, n=3, seed=1)
    stand_in = surrogate.StandIn.fit(passages, seed=0)
    stand_in._report = stand_in.compare(loads=[1], n=2, seed=0)
    stand_in.save(tmp_path / "desk.desim")
    loaded = surrogate.load(tmp_path / "desk.desim")
    assert_same_runs(
        Enrolment(), desim.substitute(Enrolment(), Enrolment.enrol, loaded)
    )


class Tills(desim.Model):
    def pay(self, env, tills):
        till = min(tills, key=lambda till: till.count + len(till.queue))
        with till.request() as turn:
            yield turn
            yield env.timeout(2 + tills.index(till) / 2)

    def run(self, env, streams):
        tills, stays = [simpy.Resource(env) for _ in range(3)], []

        def customer():
            came = env.now
            yield from self.pay(env, tills)
            stays.append(env.now - came)

        env.process(source(env, streams["arrivals"], 1.0, customer))
        env.run(until=100)
        return {"stays": np.array(stays)}


def test_each_entity_picks_the_shortest_queue():
    assert_same_runs(Tills(), swap(Tills(), Tills.pay, n=4))


class Crowd:
    waiting = 0


class Stop(desim.Model):
    def fetch(self, env, crowd):
        crowd.waiting -= min(crowd.waiting, 12)
        yield env.timeout(1)

    def run(self, env, streams):
        crowd, left = Crowd(), []

        def buses():
            for come in streams["people"].integers(1, 21, 100).tolist():
                crowd.waiting += come
                yield from self.fetch(env, crowd)
                left.append(crowd.waiting)

        env.run(env.process(buses()))
        return {"left": np.array(left)}


def test_a_total_stops_at_its_floor():
    assert_same_runs(Stop(), swap(Stop(), Stop.fetch, n=3))
