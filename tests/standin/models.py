"""Ordinary SimPy models for the tests of stand-ins."""

import contextlib

import numpy as np
import simpy

import desim
import surrogate


def source(env, rng, gap, entity):
    while True:
        yield env.timeout(rng.exponential(gap))
        env.process(entity())


def erlang_stay(servers, service, gap):
    """The mean time in an M/M/c queue."""
    offered, blocked = service / gap, 1.0
    for count in range(1, servers + 1):
        blocked = offered * blocked / (count + offered * blocked)
    waits = blocked / (1 - offered / servers * (1 - blocked))
    return service + waits * service / (servers - offered)


class Clinic(desim.Model):
    """An M/M/c queue and then an M/M/1 queue, both in the part, and a desk after it."""

    doctors: int = 2
    consult: float = 1.2
    gap: float = 1.0
    clerks: int = 1
    hours: float = 1000.0

    def treat(self, env, streams, doctors, nurse):
        with doctors.request() as turn:
            yield turn
            yield env.timeout(streams["consult"].exponential(self.consult))
        with nurse.request() as turn:
            yield turn
            yield env.timeout(streams["nurse"].exponential(0.5))

    def run(self, env, streams):
        doctors, nurse = simpy.Resource(env, self.doctors), simpy.Resource(env)
        desk, stays = simpy.Resource(env, self.clerks), []

        def patient():
            arrived = env.now
            yield from self.treat(env, streams, doctors, nurse)
            stays.append(env.now - arrived)
            with desk.request() as turn:
                yield turn
                yield env.timeout(0.1)

        env.process(source(env, streams["arrivals"], self.gap, patient))
        env.run(until=self.hours)
        return {"stay": np.mean(stays), "served": len(stays)}

    @property
    def exact_stay(self):
        first = erlang_stay(self.doctors, self.consult, self.gap)
        return first + erlang_stay(1, 0.5, self.gap)


class Bakery(desim.Model):
    """A part that no replay follows.

    Its mixer is visited twice and breaks down, its oven takes batches from a plain list,
    and icing and boxing go on side by side.
    """

    gap: float = 1.4
    icers: int = 1
    cap: int = 0
    lends_mixer: bool = False
    counts_batches: bool = False
    hours: float = 1000.0

    def bake(self, env, streams, shop):
        def use(station, time):
            while time > 0:
                with station.request() as turn:
                    yield turn
                    began = env.now
                    with contextlib.suppress(simpy.Interrupt):
                        yield env.timeout(time)
                        return
                    time -= env.now - began

        yield from use(shop["mixer"], streams["mix"].gamma(4, 0.1))
        shop["trays"].append(done := env.event())
        yield done
        yield from use(shop["mixer"], streams["mix"].gamma(4, 0.1))
        branches = use(shop["icer"], 0.6), use(shop["boxer"], 0.3)
        yield env.all_of([env.process(branch) for branch in branches])

    def run(self, env, streams):
        mixer, icer = simpy.PreemptiveResource(env), simpy.Resource(env, self.icers)
        boxer, trays, batches, stays = simpy.Resource(env), [], [], []
        shop = {"mixer": mixer, "icer": icer, "boxer": boxer, "trays": trays}

        def hold_mixer(time, priority):
            with mixer.request(priority=priority) as turn:
                yield turn
                with contextlib.suppress(simpy.Interrupt):
                    yield env.timeout(time)

        def fail():
            while True:
                yield env.timeout(streams["failures"].gamma(9, 2))
                yield from hold_mixer(2, -1)

        def load_oven():
            while True:
                batch, trays[:4] = trays[:4], []
                yield env.timeout(2.5)
                batches.append(len(batch))
                for done in batch:
                    done.succeed()

        def order():
            came = env.now
            yield from self.bake(env, streams, shop)
            stays.append(env.now - came)
            if self.cap:
                env.process(order())
            if self.lends_mixer:
                yield from hold_mixer(0.05, 0)

        env.process(fail())
        env.process(load_oven())
        for _ in range(self.cap):
            env.process(order())
        if not self.cap:
            env.process(source(env, streams["arrivals"], self.gap, order))
        env.run(until=self.hours)
        found = {"stay": np.mean(stays), "spread": np.std(stays), "served": len(stays)}
        return found | ({"batch": np.mean(batches)} if self.counts_batches else {})


def swap(model, target, n=6, *, recorded=None, features=None, **options):
    """A model with a replay that was fitted to ``n`` of its runs."""
    passages = desim.record(recorded or model, target, n=n, seed=1, features=features)
    stand_in = surrogate.StandIn.fit(passages, method="replay", seed=0)
    return desim.substitute(model, target, stand_in, **options)


def means(model, n=10):
    """Each output's mean."""
    samples = desim.Simulator(workers=1).sample(model, n, seed=5)
    return {name: float(samples[name].mean()) for name in samples}


def assert_alike(model, fast, n=6, *, recorded=6):
    """Each output agrees within four standard errors, the records' noise included."""
    simulator = desim.Simulator(workers=1)
    real, made = (
        simulator.sample(model, n, seed=5),
        simulator.sample(fast, 3 * n, seed=6),
    )
    for name in made:
        spread = made[name].std(ddof=1) * np.sqrt(1 / n + 1 / (3 * n) + 1 / recorded)
        gap = abs(made[name].mean() - real[name].mean())
        assert gap <= 4 * spread + 1e-9, (name, real[name].mean(), made[name].mean())
        assert spread <= 0.12 * abs(real[name].mean()) + 1e-9, f"{name} is too noisy"


def assert_same_runs(original, substituted, n=2):
    """Every output of some runs is the same, value for value."""
    simulator = desim.Simulator(workers=1)
    real, made = (simulator.sample(m, n, seed=7) for m in (original, substituted))
    assert set(made.outputs) == set(real.outputs)
    for name in real.outputs:
        np.testing.assert_allclose(made[name], real[name], atol=1e-7, err_msg=name)
