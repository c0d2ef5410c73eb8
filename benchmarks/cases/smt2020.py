"""The SMT2020 wafer fabs (Kopp, Hassoun, Kalir and Mönch 2020) as queueing networks.

Times are in days.
"""

from __future__ import annotations

import collections
import dataclasses
import math
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.harness import public_data
from desim import Exponential, Uniform
from desim.models import (
    Batching,
    Breakdowns,
    Delay,
    Gaps,
    Group,
    QueueingNetwork,
    Station,
    Step,
)

WAFERS = 25  # in every lot
DAYS = {"min": 1 / 1440, "hr": 1 / 24, "day": 1.0}
MINUTE = DAYS["min"]


@dataclasses.dataclass(frozen=True)
class Fab:
    """A network whose classes are the orders, with each one's rate and raw time."""

    network: QueueingNetwork
    releases: dict[str, float]  # lots a day
    raw_times: dict[str, float]  # the processing of all steps, with no waits or moves
    products: dict[str, str]  # which is also the name of its first route


def load_fab(name: str, *, days: float = 730, warm_up: float = 182) -> Fab:
    """Read "high-volume" or "high-mix"."""
    folder = public_data(f"smt2020/{name}")
    tools = _table(folder, "tool.txt.1l").set_index("STNFAM")
    orders, [move] = _table(folder, "order.txt"), _rows(_table(folder, "fromto.txt"))
    setups = _table(folder, "setup.txt").set_index("NEWSETUP").STIME
    routes: dict[str, Any] = {}
    routing, arrivals, raw_times = {}, {}, {}
    wafers: dict[str, float] = collections.defaultdict(float)  # a day, by tool group
    for part in _rows(_table(folder, "part.txt")):
        rows = _rows(_table(folder, part.ROUTEFILE))
        own = orders[orders.PART == part.PART]
        gaps = dict(zip(own.LOT, own.REPEAT * MINUTE / own.LOTSPERRPT, strict=True))
        arrivals[part.PART] = {lot: Gaps(gap, first=0) for lot, gap in gaps.items()}
        raw_times |= dict.fromkeys(gaps, sum(_times(row)[0] for row in rows))
        reworked, section = {row.RWKSTEP for row in rows}, part.PART
        for row in rows:
            if row.STEP in reworked and section in routes:  # it needs a name
                routing[section] = f"{part.PART} from {row.STEP}"
                section = routing[section]
            step = _step(part.PART, row, tools.loc[row.STNFAM], setups, move)
            routes.setdefault(section, []).append(step)
            wafers[row.STNFAM] += (
                WAFERS * step.share * sum(1 / g for g in gaps.values())
            )
    outages = _outages(folder, tools, wafers)
    stations = {
        group: Station(
            servers=int(tool.STNQTY),
            breakdowns=outages[group] or None,
            discipline="fifo" if tool.BATCHPER == "piece" else "fewest setups",
        )
        for group, tool in tools.iterrows()
    }
    network = QueueingNetwork(
        stations=stations,
        arrivals=arrivals,
        routes=routes,
        routing=routing,
        priorities=dict(zip(orders.LOT, -orders.PRIOR, strict=True)),
        horizon=days,
        warm_up=warm_up,
    )
    rates = {lot: 1 / g.gap for own in arrivals.values() for lot, g in own.items()}
    return Fab(
        network, rates, raw_times, dict(zip(orders.LOT, orders.PART, strict=True))
    )


def _table(folder: Path, name: str) -> pd.DataFrame:
    return pd.read_csv(folder / name, sep="\t")


def _rows(table: pd.DataFrame) -> list[Any]:
    return list(table.itertuples())


def _times(row: Any) -> tuple[float, float, float]:
    """A lot's time in a step, the tool's, and half the range of either.

    A cascading tool takes the next lot before the last one is out.
    """
    count = WAFERS if row.PTPER == "per_piece" else 1
    lot = tool = row.PTIME * count
    if not math.isnan(row.PartInterval):
        lot, tool = (
            row.PTIME + (WAFERS - 1) * row.PartInterval,
            WAFERS * row.PartInterval,
        )
    elif not math.isnan(row.BatchInterval):
        tool = row.BatchInterval
    return lot * MINUTE, tool * MINUTE, tool * MINUTE * row.PTIME2 / row.PTIME


def _step(part: str, row: Any, tool: Any, setups: pd.Series, move: Any) -> Group:
    """A step at a tool, and then the rest of the lot's time in it and its move."""
    lot, held, spread = _times(row)
    handling = (tool.LTIME + tool.ULTIME) * MINUTE
    lot, held = lot + handling, held + handling * (tool.STNCAP != 2)
    options: dict[str, Any] = {}
    if not math.isnan(row.BATCHMX):
        batch = Batching(row.BATCHMX // WAFERS, least=row.BATCHMN // WAFERS)
        options = {"batch": batch, "family": f"{part} {row.STEP}"}
    elif isinstance(row.SETUP, str):
        time = setups[row.SETUP] if math.isnan(row.STIME) else row.STIME
        options = {"setup": time * MINUTE, "family": row.SETUP}
    rework = None
    if not math.isnan(row.REWORK):
        rework = {f"{part} from {row.RWKSTEP:.0f}": row.REWORK / 100}
    return Group(
        Step(row.STNFAM, _around(held, spread), **options),
        Delay(_around(max(lot - held, 0) + move.DTIME * MINUTE, move.DTIME2 * MINUTE)),
        share=1 if math.isnan(row.StepPercent) else row.StepPercent / 100,
        then=rework,
    )


def _outages(
    folder: Path, tools: pd.DataFrame, wafers: Any
) -> dict[str, list[Breakdowns]]:
    """Each tool group's failures and maintenance."""
    failures = _table(folder, "downcal.txt").set_index("DOWNCALNAME")
    services = _table(folder, "pmcal.txt").set_index("PMCALNAME")
    found = collections.defaultdict(list)
    for link in _rows(_table(folder, "attach.txt")):
        if link.CALTYPE == "down":
            row = failures.loc[link.CALNAME]
            up, repair = (Exponential(mean=t * MINUTE) for t in (row.MTTF, row.MTTR))
            for group in tools.index[tools.STNGRP == link.RESNAME]:
                found[group].append(Breakdowns(up=up, repair=repair, each=True))
        elif wafers[group := link.RESNAME]:
            row = services.loc[link.CALNAME]
            time, spread = (t * DAYS[row.MTTRUNITS] for t in (row.MTTR, row.MTTR2))
            period = row.MTBPM
            if row.MTBPMUNITS == "pieces":
                period *= tools.STNQTY[group] / wafers[group]
            maintenance = Breakdowns(
                up=period - time,
                repair=_around(time, spread),
                first=Uniform(low=0, high=period),
                each=True,
                interrupts=False,
            )
            found[group].append(maintenance)
    return found


def _around(mean: float, spread: float) -> Any:
    return Uniform(low=mean - spread, high=mean + spread) if spread else mean
