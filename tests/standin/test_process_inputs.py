"""What the D-GGMM process reacts to: the class, the clock, the run and the graph."""

import dataclasses
import itertools
import types

import numpy as np
import pandas as pd
import pytest
import simpy

import desim
import surrogate
from desim.models import QueueingNetwork, Station
from tests.standin.models import Clinic, means, source


def stays_of(stand_in, entered, seed=0, network=None):
    env, stays = simpy.Environment(), np.zeros(len(entered))
    visit = stand_in.attach(env, desim.Streams(seed), network)

    def entity(number):
        yield env.timeout(entered[number])
        yield from visit()
        stays[number] = env.now - entered[number]

    for number in range(len(entered)):
        env.process(entity(number))
    env.run()
    return stays


@dataclasses.dataclass
class Patient:
    urgent: bool
    number: int
    waited: float = -1.0
    done: float = -1.0


def triage(seed=0, hours=2500):
    """M/M/1 at load 0.6, with priority for half of those who come."""
    env, rng = simpy.Environment(), np.random.default_rng(seed)
    doctor, patients, grades = simpy.PriorityResource(env), [], []
    ward = types.SimpleNamespace(came=0, treated=0)

    def treat(patient, ward):
        came = env.now
        ward.came += 1
        with doctor.request(priority=not patient.urgent) as turn:
            yield turn
            patient.waited = env.now - came
            yield env.timeout(rng.exponential(0.6))
        patient.done = env.now
        ward.treated += 1
        return "admit" if rng.random() < (0.9 if patient.urgent else 0.1) else "home"

    def visitor():
        patients.append(patient := Patient(bool(rng.random() < 0.5), len(patients)))
        came = env.now
        grade = yield from treat(patient, ward)
        sound = patient.done == env.now and 0 <= patient.waited <= env.now - came
        grades.append((patient.urgent, patient.waited, grade == "admit", sound))

    env.process(source(env, rng, 1.0, visitor))
    env.run(until=hours)
    urgent, waited, admitted, sound = map(np.array, zip(*grades, strict=True))
    return {
        "urgent wait": waited[urgent].mean(),
        "other wait": waited[~urgent].mean(),
        "urgent admitted": admitted[urgent].mean(),
        "other admitted": admitted[~urgent].mean(),
        "sound": sound.mean(),
        "counted": (ward.came == len(patients)) * (ward.treated == len(grades)),
    }


def test_it_finds_the_class_and_sets_what_the_part_sets():
    model = desim.wrap(triage)
    passages = desim.record(model, "triage.treat", n=6, seed=1)
    process = surrogate.DGGMM.fit(passages, seed=0, epochs=12)
    assert repr(process).endswith("follows patient.urgent>")
    fast = desim.substitute(model.replace(hours=300), "triage.treat", process)
    found = means(fast, 50)
    # Cobham's formula. The records' own mean waits have standard errors of 3% and 6%.
    assert found["urgent wait"] == pytest.approx(0.36 / 0.7, rel=0.15)
    assert found["other wait"] == pytest.approx(0.36 / (0.7 * 0.4), rel=0.2)
    assert found["urgent admitted"] == pytest.approx(0.9, abs=0.03)
    assert found["other admitted"] == pytest.approx(0.1, abs=0.03)
    assert found["sound"] == found["counted"] == 1


def two_desks(seed=0):
    env, rng = simpy.Environment(), np.random.default_rng(seed)
    desks = simpy.Resource(env), simpy.Resource(env)

    def serve(patient):
        for desk in desks:
            came = env.now
            with desk.request() as turn:
                yield turn
                patient.waited = env.now - came
                yield env.timeout(rng.exponential(0.5))

    env.process(source(env, rng, 1.0, lambda: serve(Patient(False, 0))))
    env.run(until=500)
    return {"end": env.now}


@pytest.mark.filterwarnings("ignore::desim.DesimWarning")
def test_by_hand_it_sets_no_wait_that_it_can_only_borrow():
    passages = desim.record(desim.wrap(two_desks), "two_desks.serve", n=2, seed=1)
    process, patient = surrogate.DGGMM.fit(passages, seed=0), Patient(False, 0)
    env, streams = simpy.Environment(), desim.Streams(0)
    env.run(env.process(process.attach(env, streams)()))
    with pytest.raises(ValueError, match="notes times at its stations"):
        process.attach(env, streams)(patient=patient)
    env.run(env.process(process.attach(env, streams, strict=False)(patient=patient)))
    assert 0 <= patient.waited < env.now


def test_it_follows_the_clock_and_its_latent_variable_carries_a_slow_day():
    """Each stay is a delay, three times as long in the second half of each 20 hours."""
    rng = np.random.default_rng(0)
    entered = np.sort(rng.uniform(0, 200, (60, 150)), axis=1)
    pace = np.exp(rng.normal(0, 0.35, (60, 1)))
    stays = pace * rng.gamma(16, 1 / 32, entered.shape) * (1 + 2 * (entered % 20 > 10))
    table = {"entered": entered, "left": entered + stays, "day": 0 * entered + pace}
    frame = pd.DataFrame({name: values.ravel() for name, values in table.items()})
    passages = desim.Passages.from_frame(frame, run="day")
    process = surrogate.DGGMM.fit(passages, seed=0, epochs=20)
    assert "follows clock" in repr(process)

    def paces():
        made = np.log([stays_of(process, entered[day], day) for day in range(60)])
        late, early = (abs(entered % 20 - middle) < 4 for middle in (15, 5))
        assert made[late].mean() - made[early].mean() == pytest.approx(
            np.log(3), rel=0.2
        )
        return np.cov(made[:, :30].mean(axis=1), made[:, -30:].mean(axis=1))[0, 1]

    shared = np.log(pace).var()
    assert 0.5 * shared < paces() < 1.6 * shared  # four standard errors
    process._fitted.weights["from_latent"] *= 0
    assert paces() < 0.25 * shared


def line(cv, size, mean=1.0):
    """Equal stations in a row. The two time scales of its graph ignore ``cv``."""
    names = [f"s{number}" for number in range(size)]
    service = desim.Gamma(mean=mean, sd=mean * cv)
    return QueueingNetwork(
        stations=dict.fromkeys(names, Station(service)),
        arrivals={"s0": desim.Exponential(mean=mean / 0.6)},
        routing=dict(itertools.pairwise(names)),
        horizon=1500 * mean,
    )


def test_the_graph_tells_it_of_a_structure_that_it_has_not_seen():
    lines = [
        line(cv, size) for cv in (0.1, 0.4, 0.7, 1.1, 1.4) for size in (1, 2, 4, 5)
    ]
    passages = desim.record(lines, n=1, seed=1, spells=True)
    process = surrogate.DGGMM.fit(passages, seed=0, epochs=12)
    entered = np.cumsum(np.random.default_rng(0).exponential(10 / 0.6, 8000))
    # In another unit of time. Jackson's formula; then nearly M/D/1 and two plain delays.
    assert stays_of(process, entered, 0, line(1, 3, 10)).mean() == pytest.approx(
        3 * 10 / 0.4, rel=0.12
    )
    assert stays_of(process, entered, 0, line(0.1, 3, 10)).mean() == pytest.approx(
        30 + 10 * 0.6 / 0.8, rel=0.12
    )
    with pytest.raises(ValueError, match="20 structures; say which"):
        stays_of(process, entered[:2])
    with pytest.raises(ValueError, match="training saw"):
        stays_of(process, entered[:2], 0, line(1, 12))


def test_a_network_that_turns_customers_away_returns_the_outcome():
    network = QueueingNetwork(
        stations={"desk": Station(desim.Exponential(mean=1), waiting_room=2)},
        arrivals={"desk": desim.Exponential(mean=1)},
        horizon=6000,
    )
    process = surrogate.StandIn.fit(
        desim.record(network, n=1, seed=1), seed=0, epochs=10
    )
    env, outcomes = simpy.Environment(), []
    visit = process.attach(env, desim.Streams(0))

    def customer():
        outcomes.append((yield from visit()))

    env.process(source(env, np.random.default_rng(0), 1.0, customer))
    env.run(until=8000)
    assert set(outcomes) == {None, "rejected"}
    assert outcomes.count("rejected") / len(outcomes) == pytest.approx(1 / 4, abs=0.035)


class DrawnClinic(Clinic):
    def as_graph(self):
        doctors = {"capacity": self.doctors, "visits": 1, "service": self.consult}
        return desim.Graph({"doctors": doctors | {"kind": "resource"}})


@pytest.mark.filterwarnings("ignore::surrogate.FidelityWarning")
def test_a_models_own_graph_is_embedded_and_what_it_leaves_out_is_noticed():
    models = [DrawnClinic(consult=0.5 + n / 10, doctors=1 + n % 4) for n in range(9)]
    models = [model.replace(hours=200) for model in models]
    passages = desim.record(models, Clinic.treat, n=1, seed=1)
    process = surrogate.DGGMM.fit(passages, seed=0, epochs=3)
    design = process._fitted.design(models[1].replace(consult=0.9), None, None)
    assert (design.raw_time, design.bottleneck) == (0.9, 0.45)

    class Reversed(DrawnClinic):
        def treat(self, env, streams, doctors, nurse):
            yield from Clinic.treat(self, env, streams, nurse, doctors)

    with (
        pytest.warns(surrogate.ExtrapolationWarning, match="another share goes"),
        pytest.raises(ValueError, match="does not reproduce"),
    ):
        desim.substitute(Reversed(**models[1].params), Clinic.treat, process)


def inspection(seed=0):
    """Items pass between two stores. One that has waited over 2 hours is thrown away."""
    env, rng = simpy.Environment(), np.random.default_rng(seed)
    inbox, done, made = simpy.Store(env), simpy.Store(env), []

    def make():
        while True:
            yield env.timeout(rng.exponential(1))
            made.append(types.SimpleNamespace(born=env.now))
            yield inbox.put(made[-1])

    def inspect():
        while True:
            item = yield inbox.get()
            if env.now - item.born < 2:
                yield env.timeout(rng.exponential(1))
                yield done.put(item)

    env.process(make())
    env.process(inspect())
    env.run(until=2000)
    same = len({*map(id, done.items)} & {*map(id, made)}) == len(done.items)
    return {"passed": len(done.items) / len(made), "same items": same}


def test_auto_turns_to_it_between_two_stores_where_a_replay_falls_short():
    model, part = desim.wrap(inspection), desim.Part(enter="inbox", leave="done")
    passages = desim.record(model, part, n=3, seed=1)
    process = surrogate.StandIn.fit(passages, seed=0, epochs=10)
    assert "'dggmm', because a replay fell short" in process._fitted.notes[0]
    found = means(desim.substitute(model, part, process), 3)
    # M/M/1 at load 1 with patience 2 loses 1 / (2 + 2) of them (Barrer, 1957).
    assert found == {"passed": pytest.approx(0.75, abs=0.04), "same items": 1}


@pytest.mark.parametrize(("as_right", "method"), [(0.3, "dggmm"), (1e-6, "replay")])
def test_auto_takes_it_for_a_long_part_if_it_is_as_right(as_right, method, monkeypatch):
    for name, value in {"LONG": 6, "AMPLE": 500, "AS_RIGHT": as_right}.items():
        monkeypatch.setattr(f"surrogate.standin.methods.{name}", value)
    passages = desim.record(Clinic(gap=2), Clinic.treat, n=2, seed=1)
    stand_in = surrogate.StandIn.fit(passages, seed=0, epochs=10)
    assert stand_in.method == method
    assert ("faster" in stand_in._fitted.notes[0]) == (method == "dggmm")
