"""A capacity that is set for several scenarios reaches what each computes with it."""

import importlib
import math
import sys

import pytest
import simpy

import desim
from tests.wrapping.folders import once, write

SCRIPT = """
import simpy

def busy(servers, hours):
    env = simpy.Environment()
    desk = simpy.Resource(env, servers)

    def job():
        with desk.request() as turn:
            yield turn
            yield env.timeout(hours)

    env.process(job())
    env.run()
    return share(hours / env.now, servers)

def share(busy, count):
    return busy / count

scenarios = [(1, 10), (2, 20), (3, 30)]
shares = [busy(servers, hours) for servers, hours in scenarios]
"""


def test_each_row_of_a_table_of_scenarios_gets_it(tmp_path):
    (path := tmp_path / "desks.py").write_text(SCRIPT)
    model = desim.wrap(path).replace({"desk.capacity": 4})
    runs = desim.Simulator(workers=1).sample(model, 1, seed=0)
    assert runs["shares"].tolist() == [[0.25] * 3]


def two_days(first=1):
    def day(servers):
        env = simpy.Environment()
        desk = simpy.Resource(env, servers)

        def job():
            with desk.request() as turn:
                yield turn
                yield env.timeout(1)

        env.process(job())
        env.run()
        return 1 / servers

    return {"first": day(first), "second": day(2)}


def test_a_scenario_whose_number_is_out_of_reach_is_unknown():
    with pytest.warns(desim.tracing.UnadjustedWarning):
        found = once(desim.wrap(two_days, {"desk.capacity": 4}))
    assert found["first"] == 0.25 and math.isnan(found["second"])


SHOP = """
import simpy
env, busy = simpy.Environment(), [0]
def car():
    with bay.request() as turn:
        yield turn
        minutes = 2
        yield env.timeout(minutes)
        busy[0] += minutes
def run():
    for _ in range(8):
        env.process(car())
    env.run()
"""
PLAN = """import json; plan = json.loads('{"bay": 3, "till": 5}'); """


@pytest.mark.parametrize(
    ("made", "bays"),
    [
        ("staff = 'ab'; bay = simpy.Resource(env, len(staff))", "len(staff)"),
        (
            "staff = ['a', 'b']; bay = simpy.Resource(env, len(staff))",
            "sum(1 for _ in staff)",
        ),
        ("a = 1; b = 1; bay = simpy.Resource(env, a + b)", "(a + b)"),
        ("bay = simpy.Resource(env, 2)", "2"),
        ("bay = simpy.Resource(env, 1)", "1"),
        ("bay = simpy.Resource(env, 3)", "(3 * 480)"),
        ("bay = simpy.Resource(env, 3); bays = 3", "bays"),
        ("made = env, 3; bay = simpy.Resource(*made)", "made[1]"),
        ("class A: n = 3\nbay = simpy.Resource(env, getattr(A, 'n'))", "3.0"),
        ("shifts = 3; bay = simpy.Resource(env, 2 * shifts)", "shifts"),
        (f"{PLAN}bay = simpy.Resource(env, plan['bay'])", "sum(plan.values())"),
        (
            f"{PLAN}bay = simpy.Resource(env, plan['bay'])",
            "[n for n in plan.values()][0]",
        ),
    ],
)
def test_a_result_that_would_not_follow_a_capacity_is_unknown(tmp_path, made, bays):
    text = f"{SHOP}{made}\nrun()\nend = env.now\nuse = busy[0] / env.now / {bays}"
    with pytest.warns(desim.tracing.UnadjustedWarning, match="in line"):
        found = once(desim.wrap(write(tmp_path, text), {"bay.capacity": 4}))
    assert math.isnan(found["use"]) and found["end"] == 4


@pytest.mark.parametrize(
    ("made", "message"),
    [
        ("bays = bay.capacity", "reads it before"),
        (
            "go = car; car = lambda: (yield from go() if bay.count < 2 else ())",
            "goes by",
        ),
    ],
)
def test_a_capacity_that_the_run_would_not_follow_is_refused(tmp_path, made, message):
    path = write(tmp_path, f"{SHOP}bay = simpy.Resource(env, 2)\n{made}\nrun()")
    with pytest.raises((ValueError, desim.SimulationError), match=message):
        once(desim.wrap(path, {"bay.capacity": 4}))


QUEUE = """
import random, simpy
env, waits = simpy.Environment(), []
GAP, MINUTES = 7, 5.5
bay = simpy.Resource(env)
def car():
    came = env.now
    with bay.request() as turn:
        yield turn
        waits.append(env.now - came)
        yield env.timeout({service})
def cars():
    for _ in range(100):
        yield env.timeout(random.expovariate(1 / GAP))
        env.process(car())
env.process(cars())
env.run()
wait, rate, mean = sum(waits) / len(waits), 1 / GAP, {mean}
load = rate * mean
"""


@pytest.mark.parametrize(
    ("service", "mean"),
    [
        ("random.expovariate(1 / MINUTES)", "MINUTES"),
        ("random.expovariate(1 / 6)", "6"),
        ("random.randint(3, 8)", "(3 + 8) / 2"),
    ],
)
def test_a_load_by_formula_is_unknown_under_a_factor(tmp_path, service, mean):
    path = write(tmp_path, QUEUE.format(service=service, mean=mean))
    with pytest.warns(desim.tracing.UnadjustedWarning):
        found = once(desim.wrap(path, {"bay.time_factor": 0.5}))
    assert math.isnan(found["load"]) and found["rate"] == 1 / 7
    by_hand = write(tmp_path, QUEUE.format(service=f"0.5 * {service}", mean=mean))
    assert found["wait"] == pytest.approx(once(desim.wrap(by_hand))["wait"])


def test_an_expression_on_the_rate_of_arrivals_is_unknown_under_its_factor(tmp_path):
    path = write(tmp_path, QUEUE.format(service=5, mean=5))
    outputs = {"hourly": "60 / GAP", "longest": "max(waits)"}
    model = desim.observe(desim.wrap(path, arrival_factor=2), outputs=outputs)
    with pytest.warns(desim.tracing.UnadjustedWarning):
        found = once(model)
    assert math.isnan(found["hourly"]) and math.isnan(found["load"])
    assert found["longest"] == max(found["bay.waits"])


def test_results_that_add_up_an_unscaled_time_are_unknown(tmp_path):
    text = f"{SHOP}bay = simpy.Resource(env)\nrun()\nuse = busy[0] / env.now"
    model = desim.wrap(write(tmp_path, text)).replace({"bay.time_factor": 0.5})
    with pytest.warns(desim.tracing.UnadjustedWarning, match="'minutes' in line"):
        found = once(model)
    assert math.isnan(found["use"]) and found["bay.hold"] == 1


def test_a_factor_on_a_time_that_the_model_counts_down_is_refused(tmp_path):
    text = """
import simpy
env = simpy.Environment()
bay = simpy.Resource(env)
def car(left):
    with bay.request() as turn:
        yield turn
        start = env.now
        try:
            yield env.timeout(left)
        except simpy.Interrupt:
            yield env.timeout(left - (env.now - start))
def fault(process):
    yield env.timeout(1.25)
    process.interrupt()
env.process(fault(env.process(car(7))))
env.run()
"""
    model = desim.wrap(write(tmp_path, text))
    with pytest.raises(desim.SimulationError, match="time that has passed"):
        once(model.replace({"bay.time_factor": 0.5}))


BOOKS = """
from dataclasses import dataclass
busy = [0]
@dataclass
class Job:
    work: float
def book(amount):
    busy[0] += amount
def say(amount):
    print(f"{amount:.1f}", round(amount))
def draw():
    return 2
def booked_draw():
    amount = draw()
    book(amount)
    return amount
def hold(env, amount):
    yield env.timeout(amount)
def close(job):
    busy[0] += job.work
def share(used, count):
    return used / count
"""


def washed(folder, *lines):
    """The outputs when the bay's 2 minutes are halved, and a car runs these lines."""
    start, end = SHOP.index("minutes = 2"), SHOP.index("def run")
    text = SHOP[:start] + "\n        ".join(lines) + "\n" + SHOP[end:]
    text = f"import books, numpy{text}bay = simpy.Resource(env)\nrun()\n"
    path = write(folder, f"{text}use = books.busy[0] / env.now", books=BOOKS)
    return once(desim.wrap(path).replace({"bay.time_factor": 0.5}))


@pytest.mark.parametrize(
    "lines",
    [
        "t = books.draw(); yield env.timeout(t); books.book(t)",
        "yield env.timeout(books.booked_draw())",
        "t = 2; yield from books.hold(env, t); books.busy[0] += t",
        "t = 2; yield env.process(books.hold(env, amount=t)); books.book(t)",
        "job = books.Job(2); yield env.timeout(job.work); books.close(job)",
        "t = 2; job = books.Job(t); yield env.timeout(job.work); books.book(t)",
        "t = 1; yield env.timeout(max(0, t + 1)); books.book(t)",
        "a = 4; b = 2; yield env.timeout(a / b); books.book(a / b)",
        "t = numpy.array([2]); yield env.timeout(t[0]); books.book(t.sum())",
        "yield env.timeout(t := books.draw()); books.book(t)",
    ],
)
def test_an_unscaled_time_is_followed_through_helpers_and_files(tmp_path, lines):
    with pytest.warns(desim.tracing.UnadjustedWarning):
        found = washed(tmp_path, lines)
    assert math.isnan(found["use"]) and found["bay.hold"] == 1


@pytest.mark.parametrize(
    "work",
    [
        "t = books.draw(); books.say(t); yield from books.hold(env, t)",
        "t = books.draw(); t = max(t, 1); yield env.timeout(t)",
    ],
)
def test_results_from_the_clock_follow_a_factor(tmp_path, work):
    found = washed(tmp_path, "start = env.now", work, "books.book(env.now - start)")
    assert (found["use"], found["bay.hold"]) == (1, 1)


@pytest.mark.parametrize(
    "made",
    [
        "bay = simpy.Resource(env, len(staff))",
        "n = len(staff); bay = simpy.Resource(env, n)",
    ],
)
def test_a_capacity_that_is_written_again_for_a_helper_is_unknown(tmp_path, made):
    text = f"import books{SHOP}staff = 'ab'\n{made}\nrun()\n"
    text += "use = books.share(busy[0] / env.now, len(staff))"
    model = desim.wrap(write(tmp_path, text, books=BOOKS))
    with pytest.warns(desim.tracing.UnadjustedWarning):
        assert math.isnan(once(model.replace({"bay.capacity": 4}))["use"])


GARAGE = """
import simpy
from garage_books import BAYS, per_bay, share
{top}
def garage():
    env, two = simpy.Environment(), 2
    bay = simpy.Resource(env, {capacity})
    bay.request()
    env.run(until=1)
    return dict(use={use})
"""


@pytest.fixture
def garage(tmp_path, monkeypatch):
    """Gives a function, whose one request has 2 bays, 4 of them."""
    books = f"{BOOKS}BAYS = 2\ndef per_bay(used):\n    return used / BAYS"
    monkeypatch.syspath_prepend(tmp_path)

    def with_four_bays(top, capacity, use):
        text = GARAGE.format(top=top, capacity=capacity, use=use)
        write(tmp_path, "", garage=text, garage_books=books)
        model = desim.wrap(importlib.import_module("garage").garage)
        return desim.observe(model).replace({"bay.capacity": 4})

    yield with_four_bays
    del sys.modules["garage"], sys.modules["garage_books"]


@pytest.mark.parametrize(
    "parts",
    [
        ("", "two", "share(1, two)"),
        ("", "BAYS", "per_bay(1)"),
        ("N = 2; MINUTES = N * 60", "N", "60 / MINUTES"),
        ("N = 2\ndef per_n(used, n=N): return used / n", "N", "per_n(1)"),
    ],
)
def test_a_function_whose_helpers_would_keep_the_old_capacity_is_unknown(garage, parts):
    with pytest.warns(desim.tracing.UnadjustedWarning):
        assert math.isnan(once(garage(*parts))["use"])


def test_a_constant_that_a_function_passes_to_a_helper_is_set(garage):
    assert once(garage("N = 2", "N", "share(1, N)"))["use"] == 0.25


def test_an_output_that_is_a_scaled_time_as_drawn_is_unknown(tmp_path):
    text = """
import random, simpy
env = simpy.Environment()
bay = simpy.Resource(env)
cars = [{"minutes": random.uniform(1, 2)} for _ in range(5)]
def wash(car):
    with bay.request() as turn:
        yield turn
        yield env.timeout(car["minutes"])
    car["left"] = env.now
for car in cars:
    env.process(wash(car))
env.run()
"""
    model = desim.wrap(write(tmp_path, text))
    plain = once(model)
    with pytest.warns(desim.tracing.UnadjustedWarning, match="cars.minutes"):
        found = once(model.replace({"bay.time_factor": 0.5}))
    assert all(map(math.isnan, found["cars.minutes"]))
    assert found["cars.left"] == pytest.approx([t / 2 for t in plain["cars.left"]])


def test_a_scaled_time_is_followed_through_a_tuple(tmp_path):
    text = """
import random, simpy
env = simpy.Environment()
bay = simpy.Resource(env)
drawn = [random.uniform(1, 2) for _ in range(5)]
def wash(job):
    number, minutes = job
    with bay.request() as turn:
        yield turn
        yield env.timeout(minutes)
for job in enumerate(drawn):
    env.process(wash(job))
env.run()
use = sum(drawn) / env.now
"""
    model = desim.wrap(write(tmp_path, text)).replace({"bay.time_factor": 0.5})
    with pytest.warns(desim.tracing.UnadjustedWarning):
        assert math.isnan(once(model)["use"])


def test_a_capacity_that_sizes_a_list_can_be_raised(tmp_path):
    text = SHOP.replace("minutes = 2", "minutes = 5; free.pop()")
    text = text.replace("busy[0] += minutes", "free.append(0)")
    text += "BAYS = 2; free = [0] * BAYS; bay = simpy.Resource(env, BAYS); run()"
    path = write(tmp_path, f"{text}\nend = env.now")
    assert once(desim.wrap(path, {"bay.capacity": 4}))["end"] == 10


def test_the_data_from_which_a_capacity_is_read_are_unknown(tmp_path):
    plan = """import json; plan = json.loads('{"bays": [{"servers": 3, "fee": 7}]}')"""
    made = "bay = simpy.Resource(env, plan['bays'][0]['servers']); run()"
    path = write(tmp_path, f"{SHOP}{plan}\n{made}")
    with pytest.warns(desim.tracing.UnadjustedWarning):
        found = once(desim.wrap(path, {"bay.capacity": 4}))
    assert math.isnan(found["plan.bays.servers"][0]) and found["plan.bays.fee"] == [7]
