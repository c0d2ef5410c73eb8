"""Logs of known processes, from plain SimPy or Python that shares no code with the twin."""

import heapq
import itertools

import numpy as np
import pandas as pd
import simpy

MONDAY = pd.Timestamp("2024-01-01")


class World:
    """Staff who are named, may keep hours, and write down what they do."""

    def __init__(self, seed, staff, hours=None):
        self.env, self.rng = simpy.Environment(), np.random.default_rng(seed)
        self.hours, self.rows, self.idle = hours or {}, [], {}
        for pool, size in staff.items():
            self.idle[pool] = simpy.Store(self.env)
            self.idle[pool].items += [f"{pool} {k + 1}" for k in range(size)]

    def until_open(self, hours):
        """``hours`` is (days from Monday, opening, closing)."""
        days, opens, closes = hours or (7, 0, 24)
        now = self.env.now + 1e-9
        for day in itertools.count(int(now // 24)):
            if day % 7 < days and now < 24 * day + closes:
                return self.env.timeout(max(24 * day + opens - self.env.now, 0))

    def do(self, case, activity, pool, mean, cv=0.5, pause=0):
        who = yield self.idle[pool].get()
        yield self.until_open(self.hours.get(pool))
        start = self.env.now
        yield self.env.timeout(self.rng.gamma(cv**-2, mean * cv**2))
        self.rows.append(row := (case, activity, who, start, self.env.now))
        yield self.env.timeout(pause)
        self.idle[pool].put(who)
        return row

    def together(self, *branches):
        return self.env.all_of([self.env.process(branch) for branch in branches])

    def run(self, life, cases, rate, hours=None):
        def source():
            for case in range(cases):
                while True:  # thinning
                    yield self.env.timeout(self.rng.exponential(1 / rate))
                    if self.until_open(hours)._delay == 0:
                        break
                self.env.process(life(f"c{case}"))

        self.env.process(source())
        self.env.run()
        table = pd.DataFrame(self.rows, columns=["case", "activity", "resource", 0, 1])
        for name, at in (("start", 0), ("end", 1)):
            table[name] = MONDAY + pd.to_timedelta(table.pop(at), "h").dt.round("s")
        return table


def clinic(seed, cases=1500, slower=1.0, **staff):
    """Shared nurses, parallel tests, a laboratory delay of 1.5 h, and a loop."""
    w = World(seed, {"nurse": 3, "doctor": 3, "scanner": 1} | staff)

    def blood(case):
        yield from w.do(case, "draw", "nurse", 0.2)
        yield w.env.timeout(w.rng.uniform(1, 2))
        yield from w.do(case, "read", "doctor", 0.1)

    def life(case):
        yield from w.do(case, "triage", "nurse", 0.25)
        if w.rng.random() < 0.6:
            yield w.together(blood(case), w.do(case, "scan", "scanner", 0.35))
        yield from w.do(case, "consult", "doctor", 0.5 * slower)
        while w.rng.random() < 0.2:
            yield from w.do(case, "treat", "nurse", 0.6)
            yield from w.do(case, "consult", "doctor", 0.5 * slower)

    return w.run(life, cases, rate=3.2)


def office(seed, cases=1000, **staff):
    """Two calendars, a day in the post, and a changeover of three minutes."""
    hours = {"clerk": (5, 9, 17), "manager": (4, 10, 15)}
    w = World(seed, {"clerk": 2, "manager": 1} | staff, hours)

    def life(case):
        yield from w.do(case, "register", "clerk", 0.3)
        yield from w.do(case, "approve", "manager", 0.2, pause=0.05)
        if w.rng.random() < 0.7:
            yield w.env.timeout(w.rng.exponential(24))
            yield from w.do(case, "archive", "clerk", 0.4)

    return w.run(life, cases, rate=1.6, hours=(5, 9, 17))


def factory(seed, cases=1500):
    """Three presses by day and one by night, then inspections in any order."""
    w = World(seed, {"press": 3, "gauge": 2, "bench": 2})

    def night_shift():
        for day in range(int(cases / 1.9 / 24)):
            yield w.env.timeout(max(24 * day + 18 - w.env.now, 0))
            off = []
            for _ in range(2):
                turn = w.idle["press"].get()
                queue = w.idle["press"].get_queue
                if turn in queue:  # going home comes before the waiting jobs
                    queue.insert(0, queue.pop())
                off.append(turn)
            yield w.env.timeout(12)
            for turn in off:
                w.idle["press"].put((yield turn))

    def life(case):
        yield from w.do(case, "load", "bench", 0.05)
        yield from w.do(case, "press", "press", 0.7)
        for at in w.rng.permutation(2):
            yield from w.do(case, *[("measure", "gauge"), ("polish", "bench")][at], 0.6)

    w.env.process(night_shift())
    return w.run(life, cases, rate=1.9)


def shop(seed, cases=1000, clerk=2):
    """Half of the clerks' work is for cases that the log does not show."""
    w = World(seed, {"web": 9, "clerk": clerk})

    def life(case):
        yield from w.do(case, "register", "web", 0.01)
        yield from w.do(case, "work", "clerk", 0.8, cv=0.7)

    table = w.run(life, 2 * cases, rate=2)
    return table[table["case"].str[-1].isin(list("02468"))]


def desk(seed, cases=2500, rate=2.4, slower=1.0):
    """Three clerks, and a log with one time an event, which does not show their queue."""
    w = World(seed, {"web": 9, "clerk": 3})

    def life(case):
        yield from w.do(case, "open", "web", 0.001)
        yield from w.do(case, "solve", "clerk", slower)

    return w.run(life, cases, rate)[["case", "activity", "end"]]


def theatre(seed, cases=1000, nurse=2):
    """An operation needs a surgeon and a nurse, and the nurses also do the recovery."""
    w = World(seed, {"desk": 9, "surgeon": 2, "nurse": nurse})

    def life(case):
        yield from w.do(case, "admit", "desk", 0.01)
        helper = yield w.idle["nurse"].get()
        own = yield from w.do(case, "operate", "surgeon", 0.8)
        w.rows.append((case, "operate", helper, *own[3:]))
        w.idle["nurse"].put(helper)
        yield from w.do(case, "recover", "nurse", 0.6)

    return w.run(life, cases, rate=1)


def emergency(seed, cases=1000, doctor=2, urgent=1 / 3):
    """One row a visit. Urgent patients are seen first."""
    env, rng, rows = simpy.Environment(), np.random.default_rng(seed), []
    doctors = simpy.PriorityResource(env, doctor)

    def life(case, came, is_urgent):
        yield env.timeout(came)
        with doctors.request(priority=not is_urgent) as turn:
            yield turn
            seen = env.now
            yield env.timeout(rng.gamma(4, 0.25))
        rows.append((case, came, seen, env.now, "urgent" if is_urgent else "routine"))

    for case, came in enumerate(rng.exponential(1 / 1.7, cases).cumsum()):
        env.process(life(case, came, rng.random() < urgent))
    env.run()
    table = pd.DataFrame(rows, columns=["visit", "arrived", "seen", "left", "triage"])
    for name in ("arrived", "seen", "left"):
        table[name] = MONDAY + pd.to_timedelta(table[name], "h").dt.round("s")
    return table


def laboratory(seed, cases=300):
    """Two tests run side by side, and a sample that is slow in one is slow in both."""
    rng = np.random.default_rng(seed)
    start = MONDAY + pd.to_timedelta(rng.exponential(7, cases).cumsum(), "h")
    end = start + pd.to_timedelta(rng.exponential(1, cases), "h")
    both = pd.DataFrame({"case": range(cases), "start": start, "end": end})
    return pd.concat([both.assign(activity=name) for name in "ab"])


def visits(load, servers=3, *, seed=0, cases=1500, patience=np.inf, levels=(1,)):
    """First come, first served, for an hour each; arrivals pass through some levels."""
    rng, free, rows = np.random.default_rng(seed), [(0, k) for k in range(servers)], []
    counts = (cases * np.divide(levels, sum(levels))).astype(int)
    gaps = rng.exponential(1 / (load * servers * np.repeat(levels, counts)))
    for came in gaps.cumsum():
        if free[0][0] > (limit := came + patience * rng.exponential()):
            rows.append((came, np.nan, limit, None))
            continue
        idle, server = heapq.heappop(free)
        left = (seen := max(idle, came)) + rng.gamma(4, 0.25)
        heapq.heappush(free, (left, server))
        rows.append((came, seen, left, f"agent {server}"))
    table = pd.DataFrame(rows, columns=["arrived", "seen", "left", "agent"])
    for name in ("arrived", "seen", "left"):
        table[name] = MONDAY + pd.to_timedelta(table[name], "h").dt.round("s")
    return table.rename_axis("visit_id").reset_index()
