"""Which parts of a model could be swapped, and what each swap could gain."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Generator
from typing import TYPE_CHECKING, Any

import simpy

from desim.core.errors import DesimWarning, warn
from desim.core.model import Model, as_models
from desim.core.streams import Streams
from desim.substitution.networks import is_network
from desim.substitution.part import Part, name_of
from desim.substitution.record import quiet, replication, watch, watcher_for
from desim.substitution.recording.itinerary import Findings
from desim.substitution.store_parts import stretches
from desim.tracing.observe import unobserved
from desim.tracing.pilot import MOST_EVENTS, pilot_run
from desim.tracing.profile import FunctionCost, ProcessProfile
from desim.tracing.recording.recorder import RecordingOptions
from desim.tracing.trace import trace

if TYPE_CHECKING:
    import pandas as pd

COLUMNS = ("turn", "passages", "visits", "share", "best_gain", "blocked_by")
STORES = ("enter", "leave")  # two more columns, if any part lies between stores
MOST_PARTS, LEAST_SHARE = 8, 0.02
TRIED_PASSAGES = 200  # of each part, in which to meet what blocks it
STAND_IN_VISITS = 2  # a passage through a stand-in costs about as much as these
WORTHWHILE = 2  # the gain below which a swap is not worth its error


class SmallGainWarning(DesimWarning):
    """No swap can make this model much faster."""


def parts(model: Model) -> pd.DataFrame:
    """List the parts that ``record`` and ``substitute`` could take, best first.

    A part is one of the model's generator functions, and its name serves as their
    ``target``. Or it lies between two stores, which the columns ``enter`` and ``leave``
    then name. The model is run once under a profiler, and the start of a run is
    recorded for each part. If no swap would halve the running time, a
    ``SmallGainWarning`` names the faster ways.

    Returns:
        A row for each part. Where ``turn`` is true, the function loops for the whole run,
        and the part is ``Part(name, turn=True)``. ``passages`` is its calls or turns in a
        run, and ``visits`` the requests and gets in each. ``share`` is its
        part of the processor time, and ``best_gain`` how many times faster the model
        would be with the cheapest stand-in. ``blocked_by`` is empty if nothing is known
        to; ``substitute`` also checks the part's side effects and the stand-in's error.
    """
    import pandas as pd

    if not as_models(model)[1]:
        raise TypeError("parts takes one model; call it for each")
    if is_network(model):
        raise TypeError("a QueueingNetwork is compiled already, so no swap is faster")
    profile, bare_visit = _profile(model), _seconds_of_a_visit(model)
    rows, found = {}, _functions(profile) | _stretches(model, profile)
    for part, cost in found.items():
        passages, blocked_by = _try_recording(model, part, cost, profile.simulated)
        if (
            part.turn and "has no loop" in blocked_by
        ):  # its calls were only stuck in a queue
            part = Part(part.target)
            passages, blocked_by = _try_recording(model, part, cost, profile.simulated)
        rest = profile.seconds - cost.seconds
        gain = profile.seconds / (rest + passages * STAND_IN_VISITS * bare_visit)
        share = cost.seconds / profile.seconds
        visits = cost.visits / passages
        rows[name_of(part)] = part.turn, passages, visits, share, gain, blocked_by
    table = pd.DataFrame(rows.values(), pd.Index(rows, name="part"), list(COLUMNS))
    if any(part.enter for part in found):
        table[list(STORES)] = [(part.enter or "", part.leave or "") for part in found]
    table = table.sort_values("best_gain", ascending=False, kind="stable")
    if advice := faster_ways(table):
        warn(advice, SmallGainWarning)
    return table


def faster_ways(table: pd.DataFrame) -> str | None:
    """What to do instead, if no swap of these parts is worthwhile."""
    free = table[table["blocked_by"] == ""]
    if (free["best_gain"] >= WORTHWHILE).any():
        return None
    why = "no part of this model can be swapped"
    if len(free):
        best = free.iloc[0]
        gain = f"at most {best['best_gain']:.1f} times as fast"
        gain = gain if best["best_gain"] >= 1.05 else "no faster"
        why = (
            f"a swap would make this model {gain}: "
            f"{best.name} takes {best['share']:.0%} of the time, and its station visits "
            f"average {round(best['visits'], 1):g} a passage"
        )
    return (
        f"{why}. For stations and routes, desim.extract(model) compiles the whole model. "
        "For any code, surrogate.learn trains a surrogate of its outputs"
    )


def _profile(model: Model) -> ProcessProfile:
    pilot_run(model, 0, RecordingOptions(log=False), 100)  # so that imports are done
    profile = ProcessProfile()
    with replication(model, Streams(0)) as run, quiet(), profile.measuring():
        run()
    return profile


def _seconds_of_a_visit(model: Model) -> float:
    """What a request, a timeout and a release cost here, under a trace if the model is."""
    env, profile, count = simpy.Environment(), ProcessProfile(), 300
    server = simpy.Resource(env)

    def visits() -> Generator[simpy.Event, Any, None]:
        for _ in range(count):
            with server.request() as turn:
                yield turn
                yield env.timeout(1)

    traced = contextlib.nullcontext() if unobserved(model) is model else trace()
    with profile.measuring(), traced:
        env.run(env.process(visits()))
    return profile.seconds / count


def _functions(profile: ProcessProfile) -> dict[Part, FunctionCost]:
    """The costliest functions, without those that only make arrivals or take notes."""
    found = [
        (Part(name, turn=cost.returns <= 1), cost)
        for name, cost in profile.functions.items()
        if cost.seconds >= LEAST_SHARE * profile.seconds
        and (cost.visits or cost.returns > 1)
    ]
    return dict(sorted(found, key=lambda item: -item[1].seconds)[:MOST_PARTS])


def _stretches(model: Model, profile: ProcessProfile) -> dict[Part, FunctionCost]:
    """The parts between two stores. They share the time of all loops by their visits."""
    loops = [c for c in profile.functions.values() if c.visits and c.returns <= 1]
    seconds, visits = sum(c.seconds for c in loops), sum(c.visits for c in loops)
    records = pilot_run(model, 0, RecordingOptions(log=False), MOST_EVENTS)
    found = {}
    for part, each, share in stretches(records[-1]) if records and loops else ():
        calls = max(1, round(share * visits / each))
        found[part] = FunctionCost(share * seconds, calls, calls, round(calls * each))
    return dict(sorted(found.items(), key=lambda item: -item[1].seconds)[:MOST_PARTS])


def _try_recording(
    model: Model, part: Part, cost: FunctionCost, simulated: float
) -> tuple[int, str]:
    """The passages in a whole run, and what stands in the way of a swap."""
    watcher: Any = watcher_for(part, None)
    try:
        with quiet():
            runs, _ = watch(model, watcher, Streams(0), most=TRIED_PASSAGES)
    except (ValueError, TypeError) as refusal:
        cause = str(refusal).partition(";")[0]  # its advice is about record's arguments
        return cost.calls, cause
    passages = sum(len(run.passages) for run in runs)
    covered = sum(run.end - run.start for run in runs)
    if part.turn and 0 < covered < simulated < math.inf:
        passages = round(passages * simulated / covered)
    if not (part.enter and 0 < passages < TRIED_PASSAGES):  # else all were recorded
        passages = max(passages, cost.calls)
    return passages, _obstacles(watcher.findings)


def _obstacles(findings: Findings) -> str:
    """What blocks the D-GGMM or the replay, whichever has less in its way."""
    phrases = min(
        _phrases(findings, False), _phrases(findings.for_replay(), True), key=len
    )
    return "; ".join(phrases[:3])


def _phrases(findings: Findings, replays: bool) -> list[str]:
    shared = [f"shares {name!r} with the rest of the model" for name in findings.shared]
    mixed = ["meets interrupts in several ways"] * findings.has_mixed_reactions(replays)
    return [*sorted(shared), *sorted(findings.obstacles), *mixed]
