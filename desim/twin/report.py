"""Describe a twin as a table, as a graph, and as Python source."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from desim.core.graph import Graph
from desim.core.io.report import Report, cell_text
from desim.inputs.adapters import Foreign
from desim.inputs.distributions import Distribution, Empirical
from desim.inputs.schedules import Schedule
from desim.twin.histories import Histories
from desim.twin.hours import WEEK, arrival_rate, hours_text, servers_on_duty
from desim.twin.loads import pool_loads
from desim.twin.parts import Activity, Pool
from desim.twin.routes import Routes, Shares, leaving
from desim.twin.simulation.arrivals import batch_sizes
from desim.twin.uncertainty.hidden_queues import wait_bounds
from desim.twin.uncertainty.misfit import Misfit

if TYPE_CHECKING:
    from desim.twin.model import Twin


def report_of(twin: Twin, more_notes: Sequence[str]) -> Report:
    """See ``Twin.report``."""
    routes = Routes.of(twin)
    visits, rows = routes.visits(), []
    for name in sorted(twin.activities, key=lambda name: name not in visits):
        activity = twin.activities[name]
        rows.append(
            {
                "activity": name,
                "visits": visits.get(name, 0.0),
                "service": activity.service.mean * activity.factor,
                "shape": type(activity.service).__name__.lower(),
                "delay": activity.delay.mean if activity.delay else None,
                "staff": " and ".join(
                    filter(None, [", ".join(activity.pools), *activity.helpers])
                )
                or None,
                "then": _shares_text(routes.after(name)),
            }
        )
    notes = [_arrivals_text(twin), f"Cases begin with: {_shares_text(twin.first)}."]
    for name, branches in twin.parallel.items():
        sides = " | ".join(_shares_text(branch, "skip") for branch in branches)
        then = _shares_text(routes.after(name))
        notes.append(f"In {name}, side by side: {sides}. When all have ended: {then}.")
    notes += _histories_text(twin)
    notes += [
        f"The delay of {name} grows with the number waiting, so a D-GGMM generates it."
        for name in twin.learned_waits
    ]
    impatient = {n: a for n, a in twin.activities.items() if a.patience is not None}
    notes += [
        f"Cases give up waiting for {name}, after {activity.patience.mean:.3g} on average."
        for name, activity in impatient.items()
    ]
    notes += [
        f"{name} may have more to do than the log shows that it can. A hidden queue "
        "there may grow without end, so cycle times have no upper bound."
        for name, bound in wait_bounds(twin).items()
        if bound.may_overload
    ]
    loads = pool_loads(twin)
    shedding = {pool for activity in impatient.values() for pool in activity.pools}
    for name, pool in twin.pools.items():
        facts = [f"{pool.size or 'any number'} at once", pool.hours]
        facts += ["work pauses at closing"] * (not pool.overtime)
        facts += [f"{pool.changeover:.3g} between jobs"] * (pool.changeover > 0)
        facts += [f"{pool.discipline} order"] * (pool.discipline != "fifo")
        if name in loads:
            grows = loads[name] >= 1 and name not in shedding
            overloaded = ", so its queue grows without end" * grows
            most, regular = (
                servers_on_duty(pool.hours, pool.size, on_call=each).total(WEEK)
                for each in (True, False)
            )
            facts.append(f"load {loads[name] * most / regular:.0%}{overloaded}")
        notes.append(f"Pool {name}: {'; '.join(facts)}.")
    notes += [*follow_up_notes(twin), *more_notes]
    return Report("Twin (mean times in hours; visits for each case)", rows, notes)


def sentence(warning: str) -> str:
    """The text of a warning, as a note of a report."""
    return f"{warning[0].upper()}{warning[1:]}."


def follow_up_notes(twin: Twin) -> list[str]:
    """What a discovered twin's cycle times are of."""
    if not (hours := twin.misfit.follow_up):
        return []
    return [
        f"The log followed its cases to an age of {cell_text(hours)} hours. A case is "
        "finished if nothing more happens by then; a later step is unknown to the twin."
    ]


def _histories_text(twin: Twin) -> list[str]:
    if twin.histories is None:
        return []
    features = {key for stage in twin.histories.stages.values() for key in stage.when}
    causes = sorted({key[1] for key in features if key[0] == "attribute"})
    causes += ["its age"] * (("age",) in features) + ["the steps that it has taken"]
    ranked = sorted({step for _, step in twin.histories.priorities})
    return [
        f"A case's routes and times depend on {', '.join(causes)}, through "
        f"{len(twin.histories.stages)} stages. The table is over all cases."
    ] + [f"Queues have priorities, at: {', '.join(ranked)}."] * bool(ranked)


def _arrivals_text(twin: Twin) -> str:
    rate = arrival_rate(twin.arrivals)
    if rate is None:
        return f"Arrivals: at {len(twin.arrivals):,} given times."
    hours = hours_text(rate.at(np.arange(0, WEEK, 0.25)) > 0)
    spread = twin.spacing.sd / twin.spacing.mean
    kind = "evenly" if spread < 0.7 else "in bursts" if spread > 1.3 else "at random"
    if (batch := batch_sizes(twin.batch).mean) > 1:
        kind += f", {batch:.3g} at a time"
    varying = len(set(rate.values) - {0}) > 1
    return (
        f"Arrivals: {rate.total(WEEK) * twin.demand:,.1f} a week, {kind}"
        f"{', at a rate that varies' * varying}; {hours}."
    )


def _shares_text(shares: Shares, rest: str = "end") -> str:
    parts = [*shares.items(), (rest, leaving(shares))]
    shown = [(step, share) for step, share in parts if share > 0]
    if len(shown) == 1:
        return shown[0][0]
    texts = [f"{step} {share:.0%}" for step, share in shown if share >= 0.005]
    return ", ".join(texts + ["others"] * (len(texts) < len(shown)))


def graph_of(twin: Twin) -> Graph:
    """See ``Twin.as_graph``. A block is a fork and a join with its branches between."""
    routes, loads = Routes.of(twin), pool_loads(twin)
    visits = routes.visits()
    source, sink = (_unused(name, twin) for name in ("source", "sink"))
    nodes: dict[str, dict[str, Any]] = {source: {"kind": "source"}}
    if rate := arrival_rate(twin.arrivals):
        nodes[source]["rate"] = rate.total(WEEK) / WEEK * twin.demand
    edges: dict[tuple[str, str], dict[str, float]] = {}

    def link(tail: str, shares: Shares, end: str) -> None:
        for head, share in [*shares.items(), (end, leaving(shares))]:
            if share > 0:
                edges[tail, head] = {"share": share}

    def level(head: str, entry: Shares, end: str) -> None:
        link(head, entry, end)
        for step in routes.reach(entry):
            tail = step
            if step in twin.parallel:
                tail = _unused(f"{step} done", twin)
                nodes[step], nodes[tail] = {"kind": "fork"}, {"kind": "join"}
                for branch in twin.parallel[step]:
                    level(step, branch, tail)
            else:
                nodes[step] = _station(twin, step, visits[step], loads)
            link(tail, routes.after(step), end)

    level(source, twin.first, sink)
    return Graph({**nodes, sink: {"kind": "sink"}}, edges)


def _unused(name: str, twin: Twin) -> str:
    while name in twin.activities or name in twin.parallel:
        name += " "
    return name


def _station(
    twin: Twin, name: str, visits: float, loads: Mapping[str, float]
) -> dict[str, Any]:
    activity = twin.activities[name]
    node: dict[str, Any] = {"kind": "resource", "visits": visits}
    node["service"] = activity.service.mean * activity.factor
    node["delay"] = activity.delay.mean if activity.delay else 0.0
    if activity.pools and loads.keys() >= set(activity.pools):
        node["capacity"] = sum(twin.pools[pool].size or 0 for pool in activity.pools)
        node["load"] = max(loads[pool] for pool in activity.pools)
    return node


def source_of(twin: Twin) -> str:
    """See ``Twin.to_python``."""
    lines = ["import desim", "from desim.twin import Activity, Misfit, Pool, Twin", ""]
    if twin.histories:
        lines.insert(
            2, "from desim.twin.histories import Histories, Routes, Stage, Transition"
        )
    if twin.misfit.queues:
        lines.insert(
            -1, "from desim.twin.uncertainty.hidden_queues import UnloggedQueue"
        )
    if twin.learned_waits:
        lines.insert(-1, "from surrogate.standin.waits import LearnedWait")
    lines += ["# Times are in hours, from Monday 00:00.", "model = Twin("]
    for name, value in twin.params.items():
        if name in ("state", "horizon", "histories", "learned_waits"):
            continue
        if isinstance(value, Mapping) and value:
            items = [f"        {k!r}: {_source(v)}," for k, v in value.items()]
            lines += [f"    {name}={{", *items, "    },"]
        else:
            lines.append(f"    {name}={_source(value)},")
    if twin.histories:
        lines += _histories_source(twin.histories)
    if twin.learned_waits:
        lines += [
            "    # These take the place of the delays above. Delete one to edit its delay.",
            "    learned_waits={",
            *(
                f"        {name!r}: LearnedWait.from_text({wait.to_text()!r}),"
                for name, wait in twin.learned_waits.items()
            ),
            "    },",
        ]
    return "\n".join([*lines, ")", ""])


def _histories_source(histories: Histories) -> list[str]:
    activities = [f"{k!r}: {_source(v)}" for k, v in histories.activities.items()]
    return [
        "    # What the log showed. These follow any edit above; leave them as they are.",
        "    histories=Histories(",
        f"        routes={histories.routes!r},",
        f"        activities={{{', '.join(activities)}}},",
        f"        first={histories.first!r},",
        f"        priorities={dict(histories.priorities)!r},",
        "        stages={",
        *(f"            {k!r}: {v!r}," for k, v in histories.stages.items()),
        "        },",
        "    ),",
    ]


def _source(value: Any) -> str:
    if isinstance(value, Foreign):
        raise ValueError(f"{value} is not one of desim's distributions; write it in")
    if isinstance(value, Activity | Misfit | Pool | Distribution | Schedule):
        fields = dataclasses.fields(value)  # type: ignore[arg-type]
        given = [(f.name, getattr(value, f.name), f.default) for f in fields]
        inside = ", ".join(
            f"{name}={_source(item)}"
            for name, item, default in given
            if item != default
            and (item is not None or not isinstance(value, Empirical))
        )
        home = "desim." if isinstance(value, Distribution | Schedule) else ""
        return f"{home}{type(value).__name__}({inside})"
    return repr(value.tolist() if hasattr(value, "tolist") else value)
