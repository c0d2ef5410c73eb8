"""``desim.extract`` finds what the code says, and refuses what no network can do."""

import functools
import json
import math
import pickle
import runpy

import numpy as np
import pytest
import simpy

import desim
from desim import Exponential, Schedule, Uniform
from desim.cli.app import main
from desim.extraction import ExtractedNetwork, ExtractionError
from desim.extraction.sampling import Tracer
from desim.models import (
    Delay,
    Parallel,
    Population,
    Seize,
    ShortestQueue,
    Station,
    Step,
)
from tests.extraction import shops
from tests.tracing.test_loops import two_loops

SIM = desim.Simulator(workers=1)

pytestmark = pytest.mark.filterwarnings("ignore::desim.models.OverloadWarning")


@functools.cache
def extracted(model, n=12):
    return desim.extract(model, n, seed=0, simulator=SIM)


def near(distribution, mean, values):
    """Whether a mean is within four standard errors, for exponential values."""
    return distribution.mean == pytest.approx(mean, rel=4 / math.sqrt(values))


def test_it_finds_stations_times_routes_and_who_is_there_at_the_start():
    network = extracted(shops.clinic)
    assert network.stations["desk"] == Station(2.0)
    doctor = network.stations["doctor"]
    assert doctor.servers == 3 and type(doctor.service) is Exponential
    assert near(doctor.service, 9, 1_600)
    assert network.routing["desk"]["doctor"] == pytest.approx(0.7, abs=0.04)
    assert near(network.arrivals["desk"]["stream"], 4, 2_400)
    assert network.initial == {"desk": {"patient": 3}} and network.horizon == 400
    assert SIM.explain(network) == "compiled"


def test_the_report_has_other_capacities_and_states_the_noise():
    report = extracted(shops.clinic).report
    assert {"as given", "desk 3, doctor 7", "all together"} < set(report["capacities"])
    assert {"stay", "doctor.wait"} <= set(report["output"])
    assert "checked_up_to: horizon 800, desk.queue" in str(report.notes)
    assert "a larger n narrows it" in str(report).replace("\n", " ")


def test_intervals_are_no_narrower_than_the_traced_runs_allow_after_edits_too():
    network = extracted(shops.clinic)

    def runs_worth(model):
        samples = SIM.sample(model, 600, seed=1)
        width = desim.Mean("stay").of(samples).half_width
        return (1.96 * samples["stay"].std() / width) ** 2

    edited = network.insert("xray", Station(1.0), after="doctor", share=0.3)
    assert 9 < runs_worth(network) < 12.5 and 9 < runs_worth(edited) < 12.5
    assert edited.report is network.report
    # A run that is twice as long rests on the same data.
    assert runs_worth(network.replace(horizon=800)) < 6.5
    # Only three jammed runs had such queues.
    assert runs_worth(network.replace({"stations.doctor.service": 45})) < 3.2


def test_its_source_and_its_pickle_are_the_same_network(tmp_path):
    network = extracted(shops.clinic)
    (tmp_path / "network.py").write_text(network.to_python())
    assert runpy.run_path(str(tmp_path / "network.py"))["model"] == network
    again = pickle.loads(pickle.dumps(network))
    assert again == network and again.report.rows == network.report.rows


def test_a_room_that_the_code_tests_for_itself_gives_the_textbook_wait():
    network = extracted(shops.car_wash).replace(warm_up=20)
    assert network.stations["bay"].waiting_room == 3
    wait = SIM.estimate(network, "bay.wait_of_started", n=300, seed=0)
    # In M/M/1/4 at a load of 1, whoever gets in finds 0 to 3 ahead, all equally likely.
    assert wait.low < 1.5 < wait.high


def test_a_room_after_a_station_with_a_queue():
    assert extracted(shops.drive_through, 8).stations["window"].waiting_room == 2


@pytest.mark.parametrize("servers", [1, 5])
def test_rules_for_queues_longer_than_the_model_has_are_found_or_kept_out(servers):
    kiosk = desim.wrap(shops.kiosk, servers=servers, time=0.3 * servers)
    network = extracted(kiosk.replace(patience=9))
    assert network.stations["hatch"] == Station(
        0.3 * servers, servers=servers, waiting_room=9
    )
    calm = extracted(kiosk.replace(panic=9))
    assert "the time at 'hatch' depends on the queue" in str(calm.report.notes)
    assert not SIM.sample(calm, 2, seed=0).failures
    with pytest.raises(desim.SimulationError, match="visits to 'hatch' meet a queue"):
        SIM.sample(calm.replace({"stations.hatch.service": 0.9 * servers}), 2, seed=0)


def test_a_station_that_is_nearly_idle_answers_for_a_crowd_only_if_it_has_no_rule():
    idle, busy = desim.wrap(shops.kiosk, time=0.01), {"stations.hatch.service": 2}
    crowded = extracted(idle, 8).replace(busy)
    served = SIM.estimate(crowded, "hatch.served", n=20, seed=0).value
    assert served == pytest.approx(200 / 2, abs=2)
    hidden = extracted(idle.replace(patience=9), 8).replace(busy)
    for use in (lambda: SIM.sample(hidden, 2, seed=0), hidden.event_log):
        with pytest.raises(desim.SimulationError, match="not checked at a design like"):
            use()
    assert len(hidden.replace(checked_up_to={}).event_log()) > 100
    env = simpy.Environment()
    visit = hidden.attach(env, desim.Streams(1))
    env.process(shops.stream(env, lambda: 1, visit))
    with pytest.raises(desim.SimulationError, match="'hatch' meet a"):
        env.run(until=200)


def test_a_pool_keeps_the_limits_of_its_stations():
    network = extracted(shops.clinic)
    least = min(network.checked_up_to[f"{n}.queue"] for n in ("desk", "doctor"))
    pooled = network.pool(["desk", "doctor"], name="all")
    assert pooled.checked_up_to["all.queue"] == least > 20


def test_a_stock_that_never_ran_out_and_a_clock_limit_the_horizon():
    network = extracted(desim.wrap(shops.filling_station, fuel=1_000), 8)
    with pytest.raises(desim.SimulationError, match="could use up a stock"):
        SIM.sample(network.replace({"arrivals.pump": 0.5}), 2, seed=0)
    with pytest.raises(desim.SimulationError, match="was seen only up to"):
        SIM.sample(network.replace(horizon=200), 2, seed=0)
    with pytest.raises(desim.SimulationError, match="was seen only up to 240"):
        SIM.sample(extracted(shops.canteen).replace(horizon=480), 2, seed=0)


@pytest.mark.parametrize("closes, limit", [(math.inf, 200), (120, 100)])
def test_a_longer_horizon_is_checked_against_longer_runs(closes, limit):
    network = extracted(desim.wrap(shops.corner_shop, closes=closes), 8)
    assert network.checked_up_to["horizon"] == limit
    assert not SIM.sample(network.replace(horizon=limit), 2, seed=0).failures
    with pytest.raises(desim.SimulationError, match=f"seen only up to {limit}"):
        SIM.sample(network.replace(horizon=limit + 1), 2, seed=0)
    moved = network.replace({"checked_up_to.horizon": 300}, horizon=300)
    assert not SIM.sample(moved, 2, seed=0).failures
    env = simpy.Environment()
    env.process(shops.stream(env, lambda: 2, network.attach(env, desim.Streams(1))))
    with pytest.raises(desim.SimulationError, match=f"seen only up to {limit}"):
        env.run(until=2 * limit)


def test_the_default_runs_cost_a_bounded_number_of_events(monkeypatch):
    monkeypatch.setattr("desim.extraction.sampling.EVENTS", 12_500)
    runs = [
        Tracer(desim.wrap(shops.corner_shop, tick=tick), SIM, None, 0).usual_runs
        for tick in (100, 0.1, 0.02)
    ]
    # About 250 events of 50 customers, and 1, 1,000 or 5,000 ticks of a monitor.
    assert runs == [pytest.approx(50, rel=0.3), pytest.approx(10, abs=1), 8]


def test_a_flow_that_never_ends_is_refused_at_the_first_look(monkeypatch):
    monkeypatch.setattr("desim.extraction.sampling.FIRST_EVENTS", 5_000)
    with pytest.raises(ExtractionError, match="a flow through the Container 'tank'"):
        desim.extract(shops.pipeline, simulator=SIM)


def test_nothing_is_said_of_times_that_outlast_every_run():
    network = extracted(shops.car_park, 20)
    outputs = SIM.sample(network, 2, seed=0).outputs
    assert "stay" in outputs and "sojourn" not in outputs
    with pytest.raises(ValueError, match="past the horizon"):
        network.replace(paths="sojourns")
    with pytest.raises(desim.SimulationError, match="seen only up to 60"):
        SIM.sample(network.replace(horizon=600), 2, seed=0)


def test_a_design_that_was_not_checked_fails_alone():
    network = extracted(desim.wrap(shops.kiosk, time=0.01, patience=9), 8)
    designs = [network.replace({"stations.hatch.service": t}) for t in (0.01, 2)]
    found = desim.Simulator(1, on_error="record").sample(designs, 3, seed=0)
    assert {failure.index for failure in found.failures} == {1}
    assert "jammed" not in str(found.failures[0])
    times = {"stations.hatch.service": desim.Choice([0.01, 2])}
    space = desim.Space(network, times, where=lambda p: network.replace(p).is_checked)
    assert space.sample(2, seed=0) == designs[:1] * 2


def test_going_on_after_giving_up_or_finding_no_server():
    network = extracted(shops.post_office, 8)
    (steps,) = network.routes.values()
    assert steps == (Step("clerk", patience=2.0, otherwise="machine"),)
    samples = SIM.sample(network, 20, seed=0)
    assert samples["clerk.reneged"].min() > 0 == samples["lost"].max()
    (steps,) = extracted(desim.wrap(shops.post_office, looks=True), 8).routes.values()
    assert steps == (Step("clerk", balking=0, otherwise="machine"),)


def test_branches_that_join():
    (route,) = extracted(shops.day_unit, 8).routes.values()
    both = Parallel(Step("lab"), Step("scan"))
    assert route == (Step("desk", 0.3), both, Step("desk", 0.1))
    with pytest.raises(ExtractionError, match="before their branches have all ended"):
        extracted(desim.wrap(shops.day_unit, extra=True), 8)


def test_stations_that_are_used_in_turn():
    (choice,) = extracted(shops.toll_booths, 8).routes.values()
    turns = ShortestQueue("booths[0]", "booths[1]", count="sent", in_order=True)
    assert [step.station for step in choice] == [turns]


def test_a_container_that_lends_one_amount_is_a_pool_of_servers():
    assert extracted(shops.hostel, 8).stations["beds"] == Station(5.0, servers=6)


def test_runs_that_draw_a_negative_time_are_left_out_and_counted():
    network = extracted(shops.barber, 20)
    assert "runs of the original failed on a negative time" in str(network.report.notes)
    assert SIM.sample(network, 50, seed=0)["chair.hold"].mean() == pytest.approx(
        2.5, 0.04
    )
    with pytest.raises(ExtractionError, match="most of its runs fail on a negative"):
        extracted(desim.wrap(shops.barber, mean=0.5), 8)


def test_times_of_one_entity_that_go_together():
    routes = extracted(shops.ferry, 8).routes.values()
    times = {tuple(step.service for step in r) for r in routes if type(r[0]) is Step}
    assert times == {(0.5, 0.25), (4, 2)}


def test_trucks_that_never_leave_are_a_closed_population():
    network = extracted(shops.quarry).replace(warm_up=30)
    assert type(trucks := network.arrivals["loader"]) is Population and trucks.size == 6
    weights = [math.perm(6, k) * 0.2**k for k in range(7)]  # the machine repair model
    busy = SIM.estimate(network, "loader.utilization", n=300, seed=0)
    assert busy.low < 1 - 1 / sum(weights) < busy.high


def test_a_held_server_a_delay_and_two_visits_to_one_station():
    (route,) = extracted(shops.ward).routes.values()
    delay = Delay(Uniform(low=10, high=20))
    assert route == (Seize("bed"), Step("nurse", 1.0), delay, Step("nurse", 3.0))


def test_loops_whose_turns_may_be_customers_are_refused():
    with pytest.raises(ExtractionError, match="each turn of counted may be"):
        desim.extract(desim.wrap(two_loops, style="counted"), seed=0)


def test_streams_with_priorities_and_patience():
    with pytest.raises(ExtractionError, match="use may be a break"):
        extracted(shops.call_centre)
    network = extracted(desim.observe(desim.wrap(shops.call_centre), downtime=[]))
    steps = {
        kind: network.routes[place][0]
        for place, by_class in network.arrivals.items()
        for kind in by_class
    }
    assert steps["urgent_calls"] == Step("agent", 3.0, priority=1.0)
    assert steps["routine_calls"].priority == 2
    assert steps["routine_calls"].patience == Uniform(low=2, high=6)


def test_a_choice_of_the_shorter_queue():
    (choice,) = extracted(shops.supermarket, 16).routes.values()
    shorter = ShortestQueue("tills[0]", "tills[1]", count="present", in_order=True)
    assert [step.station for step in choice] == [shorter]


def test_shifts_a_rush_and_a_closing_time():
    network = extracted(shops.canteen)
    assert network.stations["till"].servers == Schedule({0: 1, 60: 3, 120: 2})
    rng = np.random.default_rng(0)
    times = np.concatenate(
        [network.arrivals["till"].arrival_times(rng, 240) for _ in range(100)]
    )
    counts = np.histogram(times, [0, 60, 120, 181, 240])[0] / 100
    assert counts == pytest.approx([15, 71, 16, 0], rel=0.2)


def test_a_run_that_ends_when_all_have_left():
    samples = SIM.sample(extracted(shops.bank), 200, seed=0)
    assert (samples["arrivals"] == 30).all() and not samples["unfinished"].any()
    assert 0.6 < samples["counter.utilization"].mean() < 0.8


def test_a_fixed_number_of_entities_of_several_kinds():
    samples = SIM.sample(extracted(shops.coach_party, 20), 50, seed=0)
    assert (samples["arrivals"] == 20).all()


@pytest.mark.parametrize("kind", [simpy.PriorityResource, simpy.PreemptiveResource])
def test_breaks_are_downtime_and_not_customers(kind):
    network = extracted(desim.wrap(shops.surgery, kind=kind), 8)
    preempts = kind is simpy.PreemptiveResource
    assert network.stations["nurse"].preemption == ("resume" if preempts else None)
    down = SIM.estimate(network, "nurse.downtime", n=20, seed=0).value
    assert down == pytest.approx(6 * 15 / 500, abs=0.005)


def test_stores_of_jobs_and_of_servers():
    cut = extracted(shops.line, 8).stations["cut"]
    assert (cut.servers, cut.waiting_room, cut.when_full) == (2, 2, "block")
    assert extracted(shops.line, 8).routing == {"raw": "cut"}
    boats = extracted(shops.hire, 8).stations["boats"]
    assert boats == Station(boats.service, servers=3) and near(boats.service, 5, 1_500)


@pytest.mark.parametrize("engine", ["auto", "simpy"])
def test_its_outputs_are_those_of_a_trace_with_a_warm_up_and_queues_at_the_end(engine):
    def line():
        env = simpy.Environment()
        cut, sew = simpy.Resource(env, 2), simpy.Resource(env)

        def job():
            yield from shops.use(env, cut, 2.3)
            yield from shops.use(env, sew, 1.7)

        env.process(shops.stream(env, lambda: 1, job))
        env.run(until=40.05)

    network = ExtractedNetwork(
        stations={"cut": Station(2.3, servers=2), "sew": Station(1.7)},
        arrivals={"cut": 1},
        routing={"cut": "sew"},
        horizon=40.05,
        warm_up=5.5,
    )
    theirs = SIM.sample(desim.observe(desim.wrap(line), warm_up=5.5), 1, seed=0)
    ours = desim.Simulator(engine=engine).sample(network, 1, seed=0)
    both = set(theirs) & set(ours)
    assert {"stay", "unfinished", "sew.wait", "cut.queue", "cut.utilization"} < both
    assert {n: ours[n][0] for n in both} == pytest.approx(
        {n: theirs[n][0] for n in both}
    )


def test_a_model_with_no_randomness_is_exact_at_a_capacity_that_was_not_traced():
    network = extracted(shops.harbour, 8).replace({"stations.berth.servers": 4})
    original = desim.wrap(shops.harbour, {"berth.capacity": 4})
    ours, theirs = (SIM.sample(model, 1, seed=0) for model in (network, original))
    assert ours["stay"] == pytest.approx(theirs["stay"])


@pytest.mark.parametrize(
    "model, cause",
    [
        (shops.hurried, "the time at 'clerk' depends on the queue"),
        (shops.tiring, "the time at 'clerk' changes with the clock"),
        (shops.busy_days, "at a rate set for a whole run"),
        (shops.filling_station, "the level of the Container 'tank'"),
        (shops.joinery, "the workers of 'legs' take from another Store"),
        (lambda: 1, "no stations"),
    ],
)
def test_it_refuses_by_station_and_cause(model, cause):
    with pytest.raises(ExtractionError, match=cause):
        extracted(model, 16)


def test_several_environments_are_replications_or_scenarios():
    def study(times=(1, 1)):
        for time in times:
            env = simpy.Environment()
            till = simpy.Resource(env)
            serve = functools.partial(shops.use, env, till, time)
            env.process(shops.stream(env, lambda: shops.exp(3), serve))
            env.run(until=30)

    assert "2 Environments that are alike" in extracted(study, 8).report.notes[-1]
    scenarios = desim.wrap(study, times=(1, 2))
    assert extracted(scenarios, 8).stations["till"].service == 1
    sweep = desim.wrap(study, times=(*[1] * 10, 2))
    assert "10 or more Environments" in extracted(sweep, 8).report.notes[-1]
    later = desim.extract(sweep, 8, seed=0, environment=11, simulator=SIM)
    assert later.stations["till"].service == 2
    with pytest.raises(ValueError, match="environment is 3, but the model runs 2"):
        desim.extract(scenarios, environment=3)


@pytest.mark.parametrize("n, message", [(3, "at least 8"), (10**6, "the most is")])
def test_a_bad_number_of_runs(n, message):
    with pytest.raises(ValueError, match=message):
        desim.extract(shops.clinic, n)


SCRIPT = """
import random, simpy
BAYS = 1
env = simpy.Environment()
bay = simpy.Resource(env, BAYS)

def car():
    yield env.timeout(random.uniform(0, 60))
    with bay.request() as turn:
        yield turn
        yield env.timeout(5)

for _ in range(20):
    env.process(car())
env.run()
"""


def test_the_command_writes_the_source_of_a_script(tmp_path, capsys):
    script, out = tmp_path / "wash.py", tmp_path / "network.py"
    script.write_text(SCRIPT)
    command = ["extract", str(script), "-s", "BAYS=2", "-n", "8", "--seed", "0"]
    assert main([*command, "--workers", "1", "--out", str(out), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["report"]["rows"]
    assert runpy.run_path(str(out))["model"].stations["bay"] == Station(5.0, servers=2)
    assert main([*command, "--out", str(script)]) == 2
    assert script.read_text() == SCRIPT


def night_desk(seed=0):
    env, rng = simpy.Environment(), np.random.default_rng(seed)
    desk = simpy.Resource(env, 2)

    def guest():
        with desk.request() as turn:
            yield turn
            yield env.timeout(0.5)

    def arrive():
        while True:
            yield env.timeout(rng.exponential(2))
            env.process(guest())

    env.process(arrive())
    env.run(until=3)


def test_a_stream_with_one_or_two_arrivals_in_a_run_keeps_its_long_gaps():
    (gap,) = extracted(night_desk, 150).arrivals.values()
    assert type(gap) is Exponential and near(gap, 2, 450)
