"""Priorities of every kind, values read off a queue, and outputs that come out wrong."""

import dataclasses
import enum
import types

import numpy as np
import pytest
import simpy

import desim
import surrogate
from tests.standin.models import means, source, swap

Level = enum.IntEnum("Level", "HIGH LOW")
PRIORITIES = {
    "bool": lambda late: bool(late),
    "numpy": np.bool_,
    "enum": lambda late: Level(1 + late),
    "tuple": lambda late: (int(late), 0),
    "text": lambda late: "ab"[late],
}


def serve(env, rng, desk, job, habit):
    found = len(desk.queue)
    if habit == "on entry":
        job.seen = found
    with desk.request(priority=PRIORITIES.get(habit, lambda late: 0)(job.late)) as turn:
        yield turn
        if habit == "at the desk":
            job.seen = len(desk.queue)
        yield env.timeout(rng.exponential(0.7))
    if habit == "hour":
        job.seen = float(env.now % 2 < 1)
    return found if habit == "returned" else None


def office(habit="", gap=1.0, seed=0):
    env, rng = simpy.Environment(), np.random.default_rng(seed)
    desk, jobs = simpy.PriorityResource(env), []

    def visitor():
        job = types.SimpleNamespace(late=int(rng.random() < 0.5), seen=0)
        came = env.now
        job.seen = (yield from serve(env, rng, desk, job, habit)) or job.seen
        jobs.append((job.late, env.now - came, job.seen, job.seen == (env.now % 2 < 1)))

    env.process(source(env, rng, gap, visitor))
    env.run(until=250)
    late, stay, seen, agree = np.array(jobs).T
    return {
        "urgent": stay[late == 0].mean(),
        "seen": seen.mean(),
        "agree": agree.mean(),
    }


@pytest.mark.parametrize("habit", ["bool", "numpy", "enum", "tuple"])
def test_priorities_that_are_not_plain_numbers(habit):
    fast = swap(desim.wrap(office, habit=habit), serve, features="job.late")
    # Cobham's formula; without priorities the stay would be 2.33.
    assert means(fast, 20)["urgent"] == pytest.approx(0.7 + 0.49 / 0.65, rel=0.15)


def test_a_priority_that_is_text_is_refused():
    with pytest.raises(ValueError, match="priority that is not a number"):
        swap(desim.wrap(office, habit="text"), serve, 1)


def test_a_priority_store_ranks_a_dataclass_by_its_first_field():
    from desim.substitution.recording.stores import _priority

    item = dataclasses.make_dataclass("Item", ["due", "name"], order=True)(3, "a")
    assert _priority(item)[0] == _priority(simpy.PriorityItem(3, item)) == 3


@pytest.mark.parametrize("habit", ["on entry", "at the desk", "returned"])
@pytest.mark.filterwarnings("ignore:.*is run at a lower load")
def test_the_length_of_a_queue_is_that_of_the_stand_ins_own(habit):
    fast = swap(desim.wrap(office, habit=habit), serve, 6).replace(gap=2.0)
    # M/M/1 at half the recorded load. Recorded lengths would have a mean of 1.6.
    assert means(fast, 20)["seen"] == pytest.approx(0.35**2 / 0.65, abs=0.09)


def test_an_output_that_is_off_in_fresh_runs_is_refused_unless_it_is_dropped():
    model = desim.wrap(office, habit="hour")
    stand_in = surrogate.StandIn.fit(desim.record(model, serve, n=10, seed=1), seed=0)
    with pytest.raises(ValueError, match=r"'agree' is 0\.\d+, not 1"):
        desim.substitute(model, serve, stand_in)
    desim.substitute(model, serve, stand_in, outputs=["urgent"])


def test_a_stand_in_for_another_function_warns(clinic):
    with pytest.warns(surrogate.ExtrapolationWarning) as caught:
        desim.substitute(desim.wrap(office), serve, clinic[0], outputs=["urgent"])
    assert any("fitted to Clinic.treat" in str(each.message) for each in caught)
