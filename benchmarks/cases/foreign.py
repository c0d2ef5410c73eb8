"""Models made of other people's SimPy code, and the routes that their sources imply."""

from __future__ import annotations

import contextlib
import functools
import io
import itertools
import random
import runpy
import subprocess
import sys
import tarfile
from pathlib import Path
from typing import Any

import simpy

from benchmarks.harness import BUILD, Skip

Routes = set[tuple[str, str]]


def chain(*names: str) -> Routes:
    """The edges of a path."""
    return set(itertools.pairwise(names))


def treatment_centre(seed: int = 1, minutes: float = 1140, **capacities: int) -> Any:
    """One day of treat-sim; its results by name."""
    from treat_sim.model import Scenario, single_run

    return single_run(Scenario(**capacities), minutes, seed).iloc[0].to_dict()


TREATMENT_ROUTES = (
    chain("source", "triage", "registration", "exam", "cubicle_1", "sink")
    | chain("triage", "trauma", "cubicle_2", "sink")
    | chain("exam", "sink")
)
TREATMENT_WAITS = {
    "triage": "01a_triage_wait",
    "registration": "02a_registration_wait",
    "exam": "03a_examination_wait",
    "trauma": "06a_trauma_wait",
    "cubicle_1": "04a_treatment_wait(non_trauma)",
    "cubicle_2": "07a_treatment_wait(trauma)",
}


def packet_network(seconds: float = 1000) -> Any:
    """Two flows of ns.py through a fair-queueing server, a wire and a port each."""
    from ns.demux.flow_demux import FlowDemux
    from ns.packet.dist_generator import DistPacketGenerator
    from ns.packet.sink import PacketSink
    from ns.port.port import Port
    from ns.port.wire import Wire
    from ns.scheduler.wfq import WFQServer

    env, rng = simpy.Environment(), random.Random(1)
    scheduler = WFQServer(env, 2500.0, [1, 2])
    wire = Wire(env, lambda: 0.1)
    ports = [Port(env, 1500.0), Port(env, 1200.0)]
    receiver = PacketSink(env)
    for flow, port in enumerate(ports):
        gaps = functools.partial(rng.expovariate, 1.0)
        sender = DistPacketGenerator(env, flow, gaps, lambda: 100, flow_id=flow)
        sender.out, port.out = scheduler, receiver
    scheduler.out, wire.out = wire, FlowDemux(ports)
    env.run(until=seconds)
    return dict(receiver.waits)


PACKET_ROUTES = chain(
    "source", "scheduler.store", "wire.store", "ports[0].store", "sink"
) | chain("wire.store", "ports[1].store", "sink")


def factory(minutes: float = 1000) -> Any:
    """A line of factorysimpy: two machines between three buffers."""
    from factorysimpy.edges.buffer import Buffer
    from factorysimpy.nodes.machine import Machine
    from factorysimpy.nodes.sink import Sink
    from factorysimpy.nodes.source import Source

    env, rng = simpy.Environment(), random.Random(1)
    gaps = functools.partial(rng.expovariate, 1.0)
    supply = Source(env, "supply", inter_arrival_time=gaps, blocking=True)
    lathe = Machine(env, "lathe", processing_delay=0.7)
    mill = Machine(env, "mill", processing_delay=1.5, work_capacity=2)
    dock = Sink(env, "dock")
    raw, turned, done = (Buffer(env, n, capacity=4) for n in ("raw", "turned", "done"))
    raw.connect(supply, lathe)
    turned.connect(lathe, mill)
    done.connect(mill, dock)
    env.run(until=minutes)
    return dock.stats["num_item_received"], dock.stats["total_cycle_time"]


FACTORY_ROUTES = chain(
    *("source", "raw.inbuiltstore", "lathe.worker_thread", "turned.inbuiltstore"),
    *("mill.worker_thread", "done.inbuiltstore", "sink"),
)

EXAMPLE_ROUTES = {
    "bank_renege": chain("source", "counter", "sink"),
    "carwash": chain("source", "machine", "sink"),
    "gas_station_refuel": chain("source", "gas_station", "station_tank", "sink")
    | chain("source", "station_tank"),
    "latency": chain("source", "store", "sink"),
    "machine_shop": chain("source", "repairman", "repairman"),
    "movie_renege": chain("source", "counter", "sink"),
    "process_communication": chain("source", "pipes[0]", "sink")
    | chain("source", "pipes[1]", "sink"),
}


@functools.cache
def simpy_examples() -> Path:
    """The folder of examples in SimPy's source distribution, fetched once by pip."""
    folder = BUILD / "simpy-4.1.2" / "docs" / "examples" / "code"
    if not folder.is_dir():
        fetch = ["download", "--no-deps", "--no-binary=simpy", "simpy==4.1.2", "-d"]
        command = [sys.executable, "-m", "pip", *fetch, str(BUILD)]
        if subprocess.run(command, capture_output=True, check=False).returncode:
            raise Skip("SimPy's source distribution could not be fetched")
        with tarfile.open(BUILD / "simpy-4.1.2.tar.gz") as archive:
            archive.extractall(BUILD, filter="data")
    return folder


def simpy_example(name: str) -> str:
    """Run one of SimPy's examples; all that it prints."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        runpy.run_path(str(simpy_examples() / f"{name}.py"), run_name="__main__")
    return printed.getvalue()
