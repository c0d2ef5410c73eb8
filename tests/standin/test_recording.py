"""What a recording finds of a part: its graph, its support processes, and its spells."""

import numpy as np
import pytest
import simpy

import desim
from desim.models import QueueingNetwork, Station
from desim.substitution.workload import Workload, bottleneck
from tests.standin.models import Bakery, Clinic, source


def graph_of(passages):
    return Workload.total(run.workload for run in passages._recording.runs).graph()


def test_the_graph_has_the_batch_the_downtime_and_the_branches():
    passages = desim.record(Bakery(hours=3000), Bakery.bake, n=1, seed=1)
    graph = graph_of(passages)
    mixer, oven = graph.nodes["mixer"], graph.nodes["load_oven (1)"]
    assert mixer["visits"] == 2  # however often it was pre-empted
    assert mixer["service"] == pytest.approx(0.4, abs=4 * 0.2 / len(passages) ** 0.5)
    assert mixer["availability"] == pytest.approx(18 / 20, abs=0.03)
    assert mixer["repair"] == pytest.approx(2)
    assert (oven["batch"], oven["service"]) == (4, pytest.approx(2.5))
    assert (
        graph.edges["mixer", "icer"] == graph.edges["mixer", "boxer"] == {"visits": 1}
    )
    assert bottleneck(graph) == pytest.approx(0.8 / 0.9, rel=0.05)
    # The two branches overlap, so the shorter adds nothing.
    assert graph.attributes["raw_time"] == pytest.approx(0.8 + 2.5 + 0.6, rel=0.01)


def test_processes_that_serve_only_the_part_are_not_strangers_to_it():
    findings = desim.record(Bakery(hours=200), Bakery.bake, n=1)._recording.findings
    assert (findings.supported, findings.shared) == ({"mixer"}, set())
    assert not findings.obstacles
    lent = Bakery(hours=200, lends_mixer=True)
    findings = desim.record(lent, Bakery.bake, n=1)._recording.findings
    assert (findings.supported, findings.shared) == (set(), {"mixer"})


def loads_by_spell(passages, work):
    entered = passages.to_frame().query("run == 0")["entered"].to_numpy()
    gaps = np.diff(entered[: len(entered) // 40 * 40 + 1 - 40]).reshape(-1, 40)
    return work / gaps.mean(axis=1), gaps.std(axis=1) / gaps.mean(axis=1)


@pytest.mark.parametrize("gap", [0.7, 3.0])
def test_spells_reach_light_load_and_overload_whatever_the_models_own(gap):
    model = Clinic(gap=gap, hours=5000)
    passages = desim.record(model, Clinic.treat, n=1, seed=1, spells=True)
    loads, cvs = loads_by_spell(passages, 0.6)
    assert loads.min() < 0.3 and loads.max() > 1.3 and 0.6 < np.median(loads) < 1.1
    assert cvs.min() < 0.3 and cvs.max() > 1.6


def kiosk(seed=0):
    """Its counter could serve ten times as many as its deliveries allow."""
    env, rng = simpy.Environment(), np.random.default_rng(seed)
    counter, shelf = simpy.Resource(env), simpy.Container(env, 5)

    def buy():
        yield shelf.get(1)
        with counter.request() as turn:
            yield turn
            yield env.timeout(0.1)

    def unload():
        yield shelf.put(1)

    def deliver():
        while True:
            yield env.timeout(1)
            yield env.process(unload())

    env.process(source(env, rng, 2.0, buy))
    env.process(deliver())
    env.run(until=4000)


def test_spells_find_a_limit_that_no_station_shows():
    passages = desim.record(desim.wrap(kiosk), "kiosk.buy", n=1, seed=1, spells=True)
    assert np.nanquantile(passages.stays, 0.2) < 5


def test_a_load_does_not_hasten_a_process_that_serves_the_part():
    passages = desim.record(desim.wrap(kiosk), "kiosk.buy", n=1, seed=1, loads=[3])
    assert len(passages) > 5500 and len(passages) - passages.censored <= 4000


def test_in_some_spells_each_departure_lets_in_an_arrival():
    model = Clinic(hours=5000)
    frame = desim.record(model, Clinic.treat, n=1, seed=1, spells=True).to_frame()
    assert 0.05 < frame["entered"].isin(frame["left"]).mean() < 0.3


def test_a_network_takes_loads_and_spells():
    network = QueueingNetwork(
        stations={"desk": Station(desim.Exponential(mean=0.5))},
        arrivals={"desk": {"a": desim.Exponential(mean=2), "b": 2.0}},
        horizon=4000,
    )
    faster = desim.record(network, n=1, seed=1, loads=[1.5])
    kinds = faster.to_frame()["feature.0"].value_counts()
    assert kinds["b"] == 2999 and abs(kinds["a"] - 3000) < 4 * 3000**0.5
    loads, _ = loads_by_spell(desim.record(network, n=1, seed=1, spells=True), 0.5)
    assert loads.min() < 0.3 and loads.max() > 1.3


def test_spells_and_loads_exclude_each_other():
    with pytest.raises(ValueError, match="spells or loads, not both"):
        desim.record(Clinic(), Clinic.treat, loads=[1.2], spells=True)
