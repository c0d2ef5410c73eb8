"""What the rest of a model sees of a stand-in, against closed forms where there are any."""

import dataclasses
import enum
import itertools
import math
import random

import numpy as np
import pytest
import simpy

import desim
import surrogate
from tests.standin.models import Clinic, assert_alike, erlang_stay, means, source, swap


def test_the_mean_stay_is_that_of_the_queues_at_any_load(clinic):
    stand_in, passages = clinic
    # The truth for the services that were recorded, so that their noise is left out.
    whole = np.array([p.amounts for p in passages._recording if p.whole])
    consult, nurse = whole[:, 1].mean(), whole[:, 4].mean()
    fast = desim.substitute(Clinic(), Clinic.treat, stand_in)
    for gap in (3.0, 1.0):
        found = desim.Simulator(workers=1).estimate(
            fast.replace(gap=gap), "stay", n=16, seed=2
        )
        exact = erlang_stay(2, consult, gap) + erlang_stay(1, nurse, gap)
        assert abs(found.value - exact) < 2 * found.half_width


def test_under_overload_it_passes_what_the_bottleneck_can_and_warns(clinic):
    fast = desim.substitute(Clinic(), Clinic.treat, clinic[0]).replace(gap=0.4)
    with pytest.warns(surrogate.ExtrapolationWarning, match="higher load"):
        served = means(fast, 4)["served"]
    assert served == pytest.approx(1000 * 2 / 1.2, rel=0.05)


@dataclasses.dataclass
class Case:
    urgent: bool
    number: int


def triaged(seed=0):
    env, rng = simpy.Environment(), np.random.default_rng(seed)
    doctor, stays = simpy.PriorityResource(env), {True: [], False: []}

    def consult(case):
        with doctor.request(priority=0 if case.urgent else 1) as turn:
            yield turn
            yield env.timeout(0.4 if case.urgent else 0.8)

    def patient():
        case, came = Case(bool(rng.random() < 0.5), len(stays[True])), env.now
        yield env.process(consult(case))
        stays[case.urgent].append(env.now - came)

    env.process(source(env, rng, 1.0, patient))
    env.run(until=800)
    return {"urgent": np.mean(stays[True]), "routine": np.mean(stays[False])}


@pytest.mark.parametrize("features", [None, "case.urgent", lambda case: case.urgent])
def test_classes_overtake_as_cobhams_formula_says(features):
    found = means(
        swap(desim.wrap(triaged), "triaged.consult", 1, features=features), 25
    )
    residual = (0.5 * 0.4**2 + 0.5 * 0.8**2) / 2
    assert found["urgent"] == pytest.approx(0.4 + residual / 0.8, rel=0.02)
    assert found["routine"] == pytest.approx(0.8 + residual / 0.8 / 0.4, rel=0.05)


class Grade(enum.Enum):
    PASS = 1
    SCRAP = 2


class Shop:
    def __init__(self, env):
        self.env, self.lathe = env, simpy.Resource(env)
        self.made, self.waited, self.late, self.busy = 0, 0.0, 0, 0

    def turn(self, job):
        came, grade = self.env.now, Grade.PASS
        self.busy += 1
        with self.lathe.request() as request:
            yield request
            job["wait"] = wait = self.env.now - came
            job["started"], job["slow"] = self.env.now, wait > 1
            self.waited += wait
            self.late += wait > 1
            yield self.env.timeout(random.uniform(0.2, 0.8))
            if random.random() < 0.2:
                grade = Grade.SCRAP
                yield self.env.timeout(0.5)
        self.made += 1
        self.busy -= 1
        job["age"] = self.env.now - job["born"]
        return grade, self.env.now - came


def shop(gap=1.0):
    env, jobs = simpy.Environment(), []
    works = Shop(env)

    def job():
        own = {"born": env.now, "wait": 0.0}
        jobs.append(own)
        yield env.timeout(random.random())
        came = env.now
        own["grade"], stay = yield from works.turn(own)
        assert math.isclose(stay, env.now - came)
        assert math.isclose(own["age"], env.now - own["born"])
        assert math.isclose(own["started"], came + own["wait"])
        own["service"] = stay - own["wait"]

    env.process(source(env, np.random, gap, job))
    env.run(until=600)
    done, begun = [j for j in jobs if "grade" in j], [j for j in jobs if "started" in j]
    assert works.made == len(done)
    assert 0 <= works.busy <= len(jobs) - len(done)
    assert works.waited == pytest.approx(sum(j["wait"] for j in jobs))
    assert works.late == sum(j["slow"] for j in begun)
    return {
        "wait": np.mean([j["wait"] for j in begun]),
        "misjudged": np.mean([j["slow"] != (j["wait"] > 1) for j in begun]),
        "scrap": np.mean([j["grade"] is Grade.SCRAP for j in done]),
        "scrap service": np.mean([j["service"] for j in done if j["grade"].value == 2]),
    }


def test_attributes_totals_and_results_agree_with_the_stay():
    model = desim.wrap(shop)
    stand_in = surrogate.StandIn.fit(
        desim.record(model, Shop.turn, n=8, seed=1), seed=0
    )
    found = means(desim.substitute(model, Shop.turn, stand_in), 12)
    second_moment = 0.28 + 0.2 * (0.5 + 0.25)
    assert found["wait"] == pytest.approx(second_moment / 2 / (1 - 0.6), rel=0.1)
    assert found["scrap"] == pytest.approx(0.2, abs=0.025)
    assert found["misjudged"] < 0.002
    assert found["scrap service"] == pytest.approx(1.0, abs=0.03)


def impatient(gap=0.9, seed=0):
    env, rng = simpy.Environment(), np.random.default_rng(seed)
    teller, served = simpy.Resource(env), []

    def bank():
        with teller.request() as turn:
            if turn not in (yield turn | env.timeout(rng.exponential(1))):
                return "gave up"
            yield env.timeout(rng.exponential(1))
        return "served"

    def customer():
        outcome = yield from bank()
        served.append(outcome == "served")

    env.process(source(env, rng, gap, customer))
    env.run(until=1000)
    return np.mean(served)


def test_giving_up_follows_the_load():
    # With patience and service at rate 1, the number present is Poisson.
    fast = swap(desim.wrap(impatient, gap=0.5), "impatient.bank", 3)
    for rate in (0.5, 2.0):
        found = means(fast.replace(gap=1 / rate), 5)["value"]
        assert found == pytest.approx((1 - np.exp(-rate)) / rate, abs=0.025)


def called_away(handler="none", seed=0):
    env, rng = simpy.Environment(), np.random.default_rng(seed)
    teller, ends = simpy.Resource(env), []

    def bank():
        try:
            with teller.request() as turn:
                yield turn
                yield env.timeout(rng.exponential(1))
        except simpy.Interrupt:
            if handler == "none":
                raise
            return False
        return True

    def customer():
        came = env.now
        try:
            ends.append(((yield from bank()), env.now - came))
        except simpy.Interrupt as interrupt:
            assert interrupt.cause == env.now
            ends.append((False, env.now - came))

    def caller():
        process = env.process(customer())
        yield env.timeout(rng.exponential(1))
        if process.is_alive:
            process.interrupt(env.now)

    env.process(source(env, rng, 0.7, caller))
    env.run(until=1000)
    return dict(zip(["served", "stay"], np.mean(ends, axis=0), strict=True))


@pytest.mark.parametrize("handler", ["none", "returns"])
def test_an_interrupt_reaches_the_entity_and_frees_its_server(handler):
    found = means(swap(desim.wrap(called_away, handler=handler), "called_away.bank", 4))
    weights = np.cumprod([1.0] + [1 / 0.7 / (1 + n) for n in range(1, 30)])
    shares = weights / weights.sum()  # of a birth and death chain
    assert found["served"] == pytest.approx((1 - shares[0]) * 0.7, abs=0.02)
    assert found["stay"] == pytest.approx(shares @ np.arange(30) * 0.7, rel=0.04)


def breaking(seed=0):
    env, rng = simpy.Environment(), np.random.default_rng(seed)
    made = []

    def make():
        left = 1.0
        while left:
            began = env.now
            try:
                yield env.timeout(left)
                left = 0
            except simpy.Interrupt:
                left -= env.now - began
                yield env.timeout(0.5)

    def work():
        while True:
            made.append((yield from make()))

    def fail(machine):
        while True:
            yield env.timeout(0.6 + rng.exponential(1.9))
            machine.interrupt()

    env.process(fail(env.process(work())))
    env.run(until=500)
    return len(made) / 500


def test_interrupts_that_the_part_absorbs_cost_what_they_did():
    found = means(swap(desim.wrap(breaking), "breaking.make", 3), 3)["value"]
    assert found == pytest.approx(1 - 0.5 / 2.5, rel=0.02)


def balking(seed=0):
    env, rng = simpy.Environment(), np.random.default_rng(seed)
    teller, joined = simpy.Resource(env), []

    def bank(size):
        if len(teller.queue) >= 2:
            return False
        with teller.request() as turn:
            yield turn
            yield env.timeout(size)
        return True

    def customer():
        size, came = rng.exponential(1), env.now
        joined.append((yield from bank(size)))
        assert not joined[-1] or env.now - came > 0.98 * size

    env.process(source(env, rng, 1.0, customer))
    env.run(until=1000)
    return np.mean(joined)


def test_the_network_learns_from_the_crowd_and_from_an_argument():
    found = means(swap(desim.wrap(balking), "balking.bank", 4))["value"]
    assert found == pytest.approx(3 / 4, abs=0.02)  # M/M/1/3 at load 1


def test_one_stand_in_serves_designs_that_it_never_saw():
    designs = [
        Clinic(doctors=doctors, consult=consult, hours=500)
        for doctors in (2, 5)
        for consult in (0.7, 1.0, 1.3, 1.6)
    ]
    unseen = Clinic(doctors=3, consult=1.5, hours=500)
    fast = swap(unseen, Clinic.treat, 2, recorded=designs)
    assert means(fast, 20)["stay"] == pytest.approx(unseen.exact_stay, rel=0.06)
    space = desim.Space(fast, doctors=desim.Integer(2, 5))
    simulator = desim.Simulator(workers=1)
    best = desim.minimize(
        "stay", space, simulator, cost=lambda p: 0.5 * p["doctors"], budget=60, seed=0
    )
    assert best.params == {"doctors": 3}
    with pytest.warns(surrogate.ExtrapolationWarning, match="consult is outside"):
        fast.replace(consult=3.0)


def inspection(rework=0.1, seed=0):
    env, rng, laps = simpy.Environment(), np.random.default_rng(seed), []

    def make():
        for lap in itertools.count(1):
            yield env.timeout(1)
            if rng.random() >= rework:
                return lap

    def jobs():
        for _ in range(1500):
            laps.append((yield from make()))

    env.run(env.process(jobs()))
    assert env.now == sum(laps)
    return np.mean(laps)


def test_a_probability_is_followed_between_the_designs_recorded():
    model = desim.wrap(inspection, rework=0.35)
    designs = [model.replace(rework=chance) for chance in (0.05, 0.2, 0.6)]
    fast = swap(model, "inspection.make", 1, recorded=designs)
    assert means(fast, 4)["value"] == pytest.approx(1 / 0.65, rel=0.04)


def ward(seed=0):
    """A bed is held across two visits, staff come from a store, and some go round."""
    env, rng = simpy.Environment(), np.random.default_rng(seed)
    beds, scanner, stays = simpy.Resource(env, 4), simpy.Resource(env), []
    nurses = simpy.Store(env)
    for name in "ab":
        nurses.put(name)

    def scan():
        with scanner.request() as turn:
            yield turn
            yield env.timeout(rng.gamma(4, 0.1))

    def stay():
        bed = beds.request()
        yield bed
        yield env.process(scan())
        while rng.random() < 0.3:
            yield env.process(scan())
        nurse = yield nurses.get()
        yield env.timeout(rng.uniform(0.5, 1.5))
        nurses.put(nurse)
        beds.release(bed)

    def patient():
        came = env.now
        yield from stay()
        stays.append(env.now - came)

    env.process(source(env, rng, 1.0, patient))
    env.run(until=600)
    return {"mean": np.mean(stays), "tail": np.quantile(stays, 0.9)}


def test_nested_holds_pools_and_loops():
    assert_alike(desim.wrap(ward), swap(desim.wrap(ward), "ward.stay"))


def pallets(count=3, seed=0):
    env, rng = simpy.Environment(), np.random.default_rng(seed)
    machines, laps = [simpy.Resource(env) for _ in range(4)], []

    def half(own):
        for machine in own:
            with machine.request() as turn:
                yield turn
                yield env.timeout(rng.exponential(1))

    def front():
        yield from half(machines[:2])

    def back():
        yield from half(machines[2:])

    def pallet():
        while True:
            yield from front()
            yield from back()
            laps.append(env.now)

    for _ in range(count):
        env.process(pallet())
    env.run(until=1500)
    return len(laps) / 1500


def test_two_stand_ins_in_a_closed_loop():
    model = desim.wrap(pallets)
    fast = swap(swap(model, "pallets.front", 4), "pallets.back", 4, recorded=model)
    assert means(fast, 5)["value"] == pytest.approx(3 / (3 + 4 - 1), rel=0.03)
    with pytest.warns(surrogate.ExtrapolationWarning, match="higher load"):
        busier = means(fast.replace(count=6), 5)["value"]
    assert busier == pytest.approx(6 / 9, rel=0.04)


def two_steps(seed=0):
    env, rng = simpy.Environment(), np.random.default_rng(seed)
    narrow, wide, stays = simpy.Resource(env), simpy.Resource(env, 20), []

    def use(resource):
        with resource.request() as turn:
            yield turn
            yield env.timeout(0.7)

    def job():
        came = env.now
        yield from use(narrow)
        between = env.now
        yield from use(wide)
        stays.append((between - came, env.now - between))

    env.process(source(env, rng, 1.0, job))
    env.run(until=400)
    return dict(zip(["narrow", "wide"], np.mean(stays, axis=0), strict=True))


def test_one_function_that_serves_several_stations():
    found = means(swap(desim.wrap(two_steps), "two_steps.use", 1), 20)
    assert found["wide"] == pytest.approx(0.7)
    assert found["narrow"] == pytest.approx(0.7 + 0.49 / 2 / 0.3, rel=0.1)


def together(seed=0):
    env, rng = simpy.Environment(), np.random.default_rng(seed)
    surgeons, rooms, cases = simpy.Resource(env, 2), simpy.Resource(env, 3), []

    def operate(case):
        came = env.now
        with surgeons.request() as surgeon, rooms.request() as room:
            yield surgeon & room
            case["wait"] = env.now - came
            yield env.timeout(1.4)

    def patient():
        cases.append({"wait": np.nan})
        yield from operate(cases[-1])

    env.process(source(env, rng, 1.0, patient))
    env.run(until=200)
    return {"wait": [case["wait"] for case in cases]}


def test_requests_that_are_made_together():
    model = desim.wrap(together)
    runs = [
        each.run(simpy.Environment(), desim.Streams(3))["wait"]
        for each in (model, swap(model, "together.operate", 1))
    ]
    np.testing.assert_allclose(*runs, atol=1e-9)


class Walk:
    def __init__(self, env):
        self.env, self.wait, self.total = env, np.nan, np.nan

    def execute(self, desk, room):
        self.came = self.env.now
        with desk.request() as turn:
            yield turn
            yield self.env.timeout(0.5)
        asked = self.env.now
        with room.request() as turn:
            yield turn
            self.wait = self.env.now - asked
            yield self.env.timeout(3)
        self.total = self.env.now - self.came


def swamped():
    env = simpy.Environment()
    desk, room = simpy.Resource(env), simpy.Resource(env, 2)
    walks = [Walk(env) for _ in range(100)]

    def arrivals():
        for walk in walks:
            env.process(walk.execute(desk, room))
            yield env.timeout(1)
            with desk.request() as turn:
                yield turn
                yield env.timeout(0.25)

    env.process(arrivals())
    env.run(until=100)
    return {"wait": [w.wait for w in walks], "total": [w.total for w in walks]}


def test_after_a_shared_station_those_who_never_finish_get_their_attributes_too():
    fast = swap(desim.wrap(swamped), desim.Part(Walk.execute, after="desk"), 1)
    real, made = swamped(), fast.run(simpy.Environment(), desim.Streams(0))
    assert np.isnan(real["total"]).sum() > np.isnan(real["wait"]).sum() > 20
    for name in real:
        np.testing.assert_allclose(made[name], real[name], atol=1e-9)


def pooled_triage(seed):
    env, rng, left = simpy.Environment(), np.random.default_rng(seed), []
    nurses, doctor = simpy.Store(env), simpy.Resource(env)
    nurses.items = ["Ann", "Bo"]

    def patient():
        nurse = yield nurses.get()
        yield env.timeout(rng.exponential(1))
        yield nurses.put(nurse)
        with doctor.request() as turn:
            yield turn
            yield env.timeout(0.5)

    def visit():
        yield from patient()
        left.append(env.now)

    for _ in range(60):
        env.process(visit())
    env.run()
    return {"left": left}


def test_a_part_may_begin_when_staff_are_put_back_in_a_store():
    model = desim.wrap(pooled_triage)
    fast = swap(model, desim.Part("pooled_triage.patient", after="nurses"), 2)
    real, made = (m.run(None, desim.Streams(7))["left"] for m in (model, fast))
    assert made == pytest.approx(real)
