"""Parts that act on what the rest of the model holds, and at the same instants as it."""

import numpy as np
import pytest
import simpy

import desim
import surrogate
from desim.substitution.checking import endless
from desim.substitution.effects.moving_state import Moving
from desim.substitution.effects.reach import ReachSearch, leads_from
from desim.substitution.effects.searches import Searches
from desim.substitution.recording.code import dependence
from tests.standin.models import source

SIMULATOR = desim.Simulator(workers=1)


def fitted(model, part, n):
    return surrogate.StandIn.fit(desim.record(model, part, n=n, seed=1), seed=0)


class Shelf:
    level = 0


class Shop(desim.Model):
    """Sales come at whole times, and so does each delivery, which is 3 after its order."""

    gap: int = 1

    def order(self, env, shelf):
        missing = 40 - shelf.level
        yield env.timeout(3)
        shelf.level += missing

    def run(self, env, streams):
        shelf, levels = Shelf(), []
        shelf.level = 40

        def sell():
            while True:
                yield env.timeout(self.gap)
                shelf.level -= int(streams["sales"].integers(9))
                levels.append(shelf.level)
                if len(levels) % 4 == 0:
                    env.process(self.order(env, shelf))

        env.process(sell())
        env.run(until=200 * self.gap)
        return {"levels": np.array(levels)}


@pytest.mark.parametrize("gap", [1, 3])
def test_a_delivery_has_its_size_from_the_order_and_its_turn_among_ties(gap):
    # A delivery comes before the sale at its instant with a gap of 1, and after it with 3.
    model = Shop(gap=gap)
    fast = desim.substitute(model, Shop.order, fitted(model, Shop.order, 2))
    real, made = (SIMULATOR.sample(m, 2, seed=5)["levels"] for m in (model, fast))
    np.testing.assert_array_equal(made, real)


class Kiosk(desim.Model):
    """M/M/1 with room for three. One model asks the queue, the other keeps a count."""

    counts: bool = False

    def visit(self, env, streams, desk, tally):
        if (tally.level if self.counts else desk.count + len(desk.queue)) >= 3:
            return "balked"
        tally.level += 1
        with desk.request() as turn:
            yield turn
            yield env.timeout(streams["work"].exponential(1.0))
        tally.level -= 1
        return "served"

    def run(self, env, streams):
        desk, tally, seen = simpy.Resource(env), Shelf(), []
        tally.level = 0

        def customer():
            inside = tally.level
            outcome = yield from self.visit(env, streams, desk, tally)
            seen.append((outcome == "balked") == (inside >= 3))

        env.process(source(env, streams["arrivals"], 1.0, customer))
        env.run(until=250)
        return {"by_the_rule": np.mean(seen)}


@pytest.mark.parametrize("counts", [False, True])
def test_entities_balk_at_the_very_count_that_the_code_names(counts):
    model = Kiosk(counts=counts)
    fast = desim.substitute(model, Kiosk.visit, fitted(model, Kiosk.visit, 3))
    assert list(SIMULATOR.sample(fast, 2, seed=5)["by_the_rule"]) == [1, 1]


class Lathe(desim.Model):
    """The part looks up a size that also decides whose stay counts."""

    def turn(self, env, lathe, sizes, number):
        with lathe.request() as turn:
            yield turn
            yield env.timeout(sizes[number])

    def run(self, env, streams):
        lathe, stays = simpy.Resource(env, 3), []
        sizes = streams["sizes"].uniform(0.45, 0.55, 60).tolist()

        def jobs():
            for number, size in enumerate(sizes):
                came = env.now
                yield from self.turn(env, lathe, sizes, number)
                stays.extend([env.now - came] * (size > 0.5))

        env.run(env.process(jobs()))
        return {"stay": np.mean(stays)}


def test_a_part_that_reads_a_table_has_its_error_measured():
    stand_in = fitted(Lathe(), Lathe.turn, 4)
    assert "a delay or a priority depends" in " ".join(stand_in._fitted.notes)
    fast = desim.substitute(Lathe(), Lathe.turn, stand_in)
    stay = SIMULATOR.estimate(fast, "stay", n=20, seed=1)
    assert stay.value < 0.51 and stay.low < 0.525 < stay.high


def hurried(seed=0):
    env, rng = simpy.Environment(), np.random.default_rng(seed)
    desk = simpy.Resource(env)

    def ask():
        came = env.now
        with desk.request() as turn:
            yield turn
            yield env.timeout(0.1 if env.now - came > 20 else rng.exponential(0.3))

    env.process(source(env, rng, 1.0, ask))
    env.run(until=200)


@pytest.mark.parametrize(("gap", "load"), [(0.2, "higher"), (5, "lower")])
def test_a_load_at_which_a_branch_may_first_be_taken_is_refused_by_hand(gap, load):
    env = simpy.Environment()
    stand_in = fitted(desim.wrap(hurried), "hurried.ask", 2)
    visit = stand_in.attach(env, desim.Streams(1))
    env.process(source(env, np.random.default_rng(0), gap, visit))
    with (
        pytest.warns(surrogate.ExtrapolationWarning),
        pytest.raises(ValueError, match=f"at a {load} load"),
    ):
        env.run(until=300 * gap)


def test_kept_searches_give_the_paths_of_a_whole_search():
    def code(job, site):
        return job.ward.waits, job.notes, site.wards, site.log

    def thing(**attributes):
        vars(made := Shelf()).update(attributes)
        return made

    site = thing(wards=[thing(waits=[]) for _ in range(3)], log=[])
    searches, whole = Searches(), ReachSearch()
    for search in (searches.search, whole):
        search.read(code.__code__)
    for number in range(12):
        job = thing(ward=site.wards[number % 3], notes=[])
        roots = [(("job",), job), (("site",), site)]
        found = searches(job, roots, (), []).reach.paths
        assert found == whole(leads_from(roots)).paths
    assert id(site) in searches.lasting


class Switchboard(desim.Model):
    """Each call lights a lamp, which is mostly lit already. A guard puts it out."""

    def call(self, env, streams, board, line):
        yield env.timeout(streams["calls"].exponential(2))
        board.level, board.line = 1, line

    def run(self, env, streams):
        board, right = Shelf(), []
        board.level = board.line = 0

        def caller():
            line = int(streams["lines"].random() < 0.2)
            yield from self.call(env, streams, board, line)
            right.append(board.level == 1 and board.line == line)

        def guard():
            while True:
                yield env.timeout(5)
                board.level = 0

        env.process(guard())
        env.process(source(env, streams["arrivals"], 1.0, caller))
        env.run(until=300)
        return {"right": np.mean(right)}


def test_a_value_is_set_also_by_those_who_found_it_there():
    stand_in = fitted(Switchboard(), Switchboard.call, 3)
    fast = desim.substitute(Switchboard(), Switchboard.call, stand_in)
    assert list(SIMULATOR.sample(fast, 2, seed=5)["right"]) == [1, 1]


class Parcels(desim.Model):
    """It runs until all are in a set, to which no stand-in adds."""

    def carry(self, env, streams, number, delivered):
        yield env.timeout(streams["way"].exponential(2))
        delivered.add(number)

    def run(self, env, streams):
        delivered = set()

        def watch():
            while len(delivered) < 40:
                yield env.timeout(1)

        for number in range(40):
            env.process(self.carry(env, streams, number, delivered))
        env.run(env.process(watch()))
        return {"end": env.now}


def test_a_swap_under_which_the_run_never_ends_is_refused(monkeypatch):
    monkeypatch.setattr(endless, "SPARE", 1_000)
    with pytest.raises(ValueError, match=r"adds to 'delivered'.* has not ended after"):
        desim.substitute(Parcels(), Parcels.carry, fitted(Parcels(), Parcels.carry, 2))


class Ticket(desim.Model):
    """A bell sends home those who queue. Whoever is being served stays."""

    def buy(self, env, desk):
        with desk.request() as turn:
            try:
                yield turn
            except simpy.Interrupt:
                return "home"
            done = env.timeout(1)
            try:
                yield done
            except simpy.Interrupt:
                yield done
        return "served"

    def run(self, env, streams):
        desk, served = simpy.Resource(env), []

        def customer():
            visit = env.process(self.buy(env, desk))
            yield visit | env.timeout(1.5)
            if visit.is_alive:
                visit.interrupt()
            served.append((yield visit) == "served")

        env.process(source(env, streams["arrivals"], 0.8, customer))
        env.run(until=100)
        return {"served": np.array(served)}


@pytest.mark.filterwarnings(
    "ignore::surrogate.FidelityWarning"
)  # the bell splits a delay
def test_a_replay_meets_an_interrupt_in_a_queue_otherwise_than_in_service():
    fast = desim.substitute(Ticket(), Ticket.buy, fitted(Ticket(), Ticket.buy, 3))
    real, made = (SIMULATOR.sample(m, 4, seed=5) for m in (Ticket(), fast))
    assert np.nanmean(made["served"]) == pytest.approx(
        np.nanmean(real["served"]), abs=0.05
    )


class Press(desim.Model):
    hours: float = 100
    worn: float = 150

    def stamp(self, env, streams):
        yield env.timeout(streams["work"].exponential(3 if env.now > self.worn else 1))

    def run(self, env, streams):
        stays = []

        def job():
            came = env.now
            yield from self.stamp(env, streams)
            stays.append(env.now - came)

        env.process(source(env, streams["arrivals"], 1.0, job))
        env.run(until=self.hours)
        return {"stay": np.mean(stays)}


def test_a_longer_run_in_which_the_part_may_do_something_new_is_compared():
    fast = desim.substitute(Press(), Press.stamp, fitted(Press(), Press.stamp, 4))
    with pytest.raises(ValueError, match=r"in fresh runs .* 'stay' is"):
        fast.replace(hours=400)


def only_notes(env, job, log, rng):
    came = env.now
    if rng.random() < 0.1 or job.urgent:
        yield env.timeout(job.size)
    log.waits.append(env.now - came)
    log.total += env.now - came


def hurries(env, desk):
    came = env.now
    yield desk.request()
    yield env.timeout(1 if env.now - came > 5 else 2)


def wears(env, job, log, rng):
    log.count += 1
    yield env.timeout(slowed(log.count))


def slowed(uses):
    return 1 + (uses > 1000)


def test_code_reacts_only_if_a_time_or_a_count_reaches_a_condition_or_a_delay():
    def of(*functions):
        return dependence(frozenset(f.__code__ for f in functions), Moving())

    assert of(only_notes) == (False, False)
    assert of(hurries) == (True, False)
    assert of(wears, slowed) == (True, True)
