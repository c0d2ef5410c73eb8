"""Small SimPy models, each with a feature that extraction must find or refuse."""

import functools
import itertools
import math
import random

import simpy

import desim


def exp(mean):
    return random.expovariate(1 / mean)


def use(env, station, time, **options):
    with station.request(**options) as turn:
        yield turn
        yield env.timeout(time)


def stream(env, gap, customer):
    while True:
        yield env.timeout(gap())
        env.process(customer())


def clinic(desks=1, doctors=3, consult=9.0, gap=4.0):
    """Plain stations, a branch, and three who wait at opening."""
    env = simpy.Environment()
    desk, doctor = simpy.Resource(env, desks), simpy.Resource(env, doctors)
    stays = []

    def patient():
        came = env.now
        yield from use(env, desk, 2)
        if random.random() < 0.7:
            yield from use(env, doctor, exp(consult))
        stays.append(env.now - came)

    for _ in range(3):
        env.process(patient())
    env.process(stream(env, lambda: exp(gap), patient))
    env.run(until=400)
    return {"time": sum(stays) / len(stays), "done": len(stays)}


def ward():
    """A bed is held throughout; the nurse is seen twice, for different times."""
    env = simpy.Environment()
    bed, nurse = simpy.Resource(env, 6), simpy.Resource(env, 2)

    def patient():
        with bed.request() as turn:
            yield turn
            yield from use(env, nurse, 1)
            yield env.timeout(random.uniform(10, 20))
            yield from use(env, nurse, 3)

    env.process(stream(env, lambda: exp(4), patient))
    env.run(until=300)


def call_centre():
    """Two streams with priorities, of which one is impatient."""
    env = simpy.Environment()
    agent = simpy.PriorityResource(env, 2)

    def routine():
        with agent.request(priority=2) as turn:
            if turn in (yield turn | env.timeout(random.uniform(2, 6))):
                yield env.timeout(exp(3))

    def urgent_calls():
        yield from stream(env, lambda: exp(8), lambda: use(env, agent, 3, priority=1))

    def routine_calls():
        yield from stream(env, lambda: exp(2.5), routine)

    env.process(urgent_calls())
    env.process(routine_calls())
    env.run(until=300)


def car_wash():
    """M/M/1/4: whoever finds three waiting drives on, and never asks."""
    env = simpy.Environment()
    bay = simpy.Resource(env)

    def car():
        if len(bay.queue) < 3:
            yield from use(env, bay, exp(1))

    env.process(stream(env, lambda: exp(1), car))
    env.run(until=200)


def drive_through():
    """Whoever has ordered, and finds two at the window before them, drives on."""
    env = simpy.Environment()
    desk, window = simpy.Resource(env), simpy.Resource(env)

    def car():
        yield from use(env, desk, exp(0.8))
        if len(window.queue) < 2:
            yield from use(env, window, exp(1))

    env.process(stream(env, lambda: exp(1), car))
    env.run(until=150)


def ferry():
    """A lorry takes long at both stations, and a car at neither."""
    env = simpy.Environment()
    customs, ramp = simpy.Resource(env, 2), simpy.Resource(env, 2)

    def vehicle():
        length = random.choice([0.5, 0.5, 4])
        yield from use(env, customs, length)
        yield from use(env, ramp, length / 2)

    env.process(stream(env, lambda: exp(1.2), vehicle))
    env.run(until=100)


def kiosk(servers=1, time=0.3, patience=math.inf, panic=math.inf):
    """A quiet one, with rules for long queues that its own runs never meet."""
    env = simpy.Environment()
    hatch = simpy.Resource(env, servers)

    def customer():
        if len(hatch.queue) < patience:
            with hatch.request() as turn:
                yield turn
                yield env.timeout(time / (1 + (len(hatch.queue) > panic)))

    env.process(stream(env, lambda: exp(1), customer))
    env.run(until=200)


def joinery():
    """One worker joins a part from each of two Stores."""
    env = simpy.Environment()
    legs, tops = simpy.Store(env), simpy.Store(env)

    def supply(store):
        while True:
            yield env.timeout(exp(2))
            yield store.put(object())

    def joiner():
        while True:
            yield legs.get()
            yield tops.get()
            yield env.timeout(1)

    for process in (supply(legs), supply(tops), joiner()):
        env.process(process)
    env.run(until=50)


def canteen():
    """A rush, shifts, and doors that close well before the run ends."""
    env = simpy.Environment()
    shifts = desim.Schedule({0: 1, 60: 3, 120: 2})
    till = desim.inputs.ShiftResource(env, shifts)

    def diners():
        while env.now < 180:
            env.process(use(env, till, random.triangular(1, 3, 2)))
            yield env.timeout(exp(0.8 if 60 <= env.now < 120 else 4))

    env.process(diners())
    env.run(until=240)


def quarry():
    """Six trucks go round for ever."""
    env = simpy.Environment()
    loader = simpy.Resource(env)

    def truck():
        while True:
            yield env.timeout(exp(10))
            yield from use(env, loader, exp(2))

    for _ in range(6):
        env.process(truck())
    env.run(until=300)


def bank():
    """Thirty customers, and a run that ends when the last has gone."""
    env = simpy.Environment()
    counter = simpy.Resource(env)

    def customers():
        for _ in range(30):
            env.process(use(env, counter, exp(2)))
            yield env.timeout(exp(2.5))

    env.process(customers())
    env.run()


def coach_party():
    """Twenty come in all, and chance says what each one wants."""
    env = simpy.Environment()
    counter = simpy.Resource(env)

    def tea():
        yield from use(env, counter, 1)

    def lunch():
        yield from use(env, counter, 3)

    for _ in range(20):
        env.process(random.choice([tea, lunch])())
    env.run()


def surgery(kind=simpy.PriorityResource):
    """The nurse takes a break of 15 after every 60."""
    env = simpy.Environment()
    nurse = kind(env)

    def take_breaks():
        while True:
            yield env.timeout(60)
            yield from use(env, nurse, 15, priority=-1)

    def patient():
        left = exp(3)
        while left > 0:
            with nurse.request(priority=0) as turn:
                yield turn
                began = env.now
                try:
                    yield env.timeout(left)
                    left = 0
                except simpy.Interrupt:
                    left -= env.now - began

    env.process(take_breaks())
    env.process(stream(env, lambda: exp(5), patient))
    env.run(until=500)


def line():
    """Workers pass jobs through Stores, of which the second holds two."""
    env = simpy.Environment()
    raw, cut = simpy.Store(env), simpy.Store(env, 2)

    def supply():
        while True:
            yield env.timeout(exp(2.5))
            yield raw.put(object())

    def cutter():
        while True:
            job = yield raw.get()
            yield env.timeout(exp(1.5))
            yield cut.put(job)

    def sewer():
        while True:
            yield cut.get()
            yield env.timeout(exp(4))

    for process in (supply, cutter, sewer, sewer):
        env.process(process())
    env.run(until=300)


def hire():
    """A Store as a pool of three boats."""
    env = simpy.Environment()
    boats = simpy.Store(env)
    boats.items = ["red", "green", "blue"]

    def customer():
        boat = yield boats.get()
        yield env.timeout(exp(5))
        yield boats.put(boat)

    env.process(stream(env, lambda: exp(2.2), customer))
    env.run(until=250)


def harbour():
    """A timetable, with no randomness at all."""
    env = simpy.Environment()
    berth = simpy.Resource(env, 2)

    def ship(due, work):
        yield env.timeout(due)
        yield from use(env, berth, work)

    for due, work in [(0, 9), (1, 4), (3, 7), (4, 2), (8, 5), (9, 1), (15, 3)]:
        env.process(ship(due, work))
    env.run(until=50)


def supermarket():
    """Shoppers join the shorter of two queues."""
    env = simpy.Environment()
    tills = [simpy.Resource(env), simpy.Resource(env)]

    def shopper():
        till = min(tills, key=lambda each: len(each.queue) + each.count)
        yield from use(env, till, exp(1.7))

    env.process(stream(env, lambda: exp(1), shopper))
    env.run(until=200)


def hurried(clerks=1, usual=1.2, minutes=100):
    """The clerk works twice as fast when there is a queue."""
    env = simpy.Environment()
    clerk = simpy.Resource(env, clerks)
    waits = []

    def customer():
        came = env.now
        with clerk.request() as turn:
            yield turn
            waits.append(env.now - came)
            yield env.timeout(usual / 2 if len(clerk.queue) > 1 else usual)

    env.process(stream(env, lambda: exp(1), customer))
    env.run(until=minutes)
    return {"wait": sum(waits) / len(waits)}


def tiring():
    """The clerk gets slower as the day goes on."""
    env = simpy.Environment()
    clerk = simpy.Resource(env, 3)

    def customer():
        yield from use(env, clerk, random.uniform(0.5, 1.5) + env.now / 100)

    env.process(stream(env, lambda: exp(1), customer))
    env.run(until=100)


def busy_days():
    """Each day has its own rate of arrivals."""
    env, gap = simpy.Environment(), random.choice([1, 3])
    till = simpy.Resource(env, 2)
    env.process(stream(env, lambda: exp(gap), lambda: use(env, till, exp(1.6))))
    env.run(until=200)


def filling_station(fuel=20):
    """Cars wait for fuel in a Container."""
    env = simpy.Environment()
    pump, tank = simpy.Resource(env), simpy.Container(env, 1_000, fuel)

    def car():
        with pump.request() as turn:
            yield turn
            yield tank.get(10)
            yield env.timeout(0.5)

    env.process(stream(env, lambda: exp(1), car))
    env.run(until=20)


def post_office(looks=False):
    """Whoever waits too long for the clerk, or looks and sees them busy, uses a machine."""
    env = simpy.Environment()
    clerk, machine = simpy.Resource(env), simpy.Resource(env)

    def customer():
        if not (looks and clerk.count == clerk.capacity):
            with clerk.request() as turn:
                yield turn if looks else turn | env.timeout(2)
                if turn.triggered:
                    yield env.timeout(exp(1.5))
                    return
        yield from use(env, machine, 1)

    env.process(stream(env, lambda: exp(1), customer))
    env.run(until=150)


def day_unit(extra=False):
    """Blood is tested while the patient has a scan; with ``extra``, twice."""
    env = simpy.Environment()
    desk, lab, scan = simpy.Resource(env), simpy.Resource(env), simpy.Resource(env, 2)

    def test():
        for _ in range(1 + extra):
            yield from use(env, lab, 0.4)

    def patient():
        yield from use(env, desk, 0.3)
        yield env.process(test()) & env.process(use(env, scan, 1.5))
        yield from use(env, desk, 0.1)

    env.process(stream(env, lambda: exp(1), patient))
    env.run(until=100)


def toll_booths():
    """Cars are sent to two booths in turn."""
    env = simpy.Environment()
    booths = [simpy.Resource(env), simpy.Resource(env)]
    turns = itertools.cycle(booths)
    env.process(stream(env, lambda: exp(1), lambda: use(env, next(turns), exp(1.5))))
    env.run(until=150)


def hostel():
    """A Container of twelve beds, which couples take and give back."""
    env = simpy.Environment()
    beds = simpy.Container(env, 12, 12)

    def couple():
        yield beds.get(2)
        yield env.timeout(5)
        yield beds.put(2)

    env.process(stream(env, lambda: exp(1), couple))
    env.run(until=100)


def car_park():
    """One car in ten stays for far longer than a run lasts."""
    env = simpy.Environment()
    bays = simpy.Resource(env, 20)

    def car():
        yield from use(env, bays, 1_000 if random.random() < 0.1 else 2)

    env.process(stream(env, lambda: exp(1), car))
    env.run(until=60)


def barber(mean=2.5):
    """A normal time, which now and then is negative."""
    env = simpy.Environment()
    chair = simpy.Resource(env, 3)
    customer = functools.partial(use, env, chair)
    env.process(stream(env, lambda: exp(1), lambda: customer(random.gauss(mean, 1))))
    env.run(until=50)


def corner_shop(closes=math.inf, tick=100):
    """The closing time is after the end of the run. A monitor wakes each ``tick``."""
    env = simpy.Environment()
    till = simpy.Resource(env)

    def arrivals():
        while env.now < closes:
            yield env.timeout(exp(2))
            env.process(use(env, till, 1))

    def monitor():
        while True:
            yield env.timeout(tick)

    env.process(arrivals())
    env.process(monitor())
    env.run(until=100)


def pipeline():
    """A tank is filled in lots, and drained drop by drop for ever."""
    env = simpy.Environment()
    tank = simpy.Container(env)

    def move(action, amount, time):
        while True:
            yield action(amount)
            yield env.timeout(time)

    env.process(move(tank.put, 50, 60))
    env.process(move(tank.get, 1, 1))
    env.run()
