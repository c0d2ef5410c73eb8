"""What an engine tallies, and the outputs that are made from it."""

from __future__ import annotations

import dataclasses

import numpy as np

from desim.core.types import Array
from desim.models.queueing.plan import Plan

# Columns for a station: six integrals over time, then two counts at the end.
QUEUE, OCCUPIED, BLOCKED, STALLED, OVERTIME, DOWN, WAITING, IN_SERVICE = range(8)
# For a class at a station. Three are also how a visit can end unserved, and of those
# visits the DIVERTED go on elsewhere.
WAIT, STARTED, SERVED, REJECTED, BALKED, RENEGED, DIVERTED = range(7)
# For a class. SOJOURN is the total over the FOLLOWED customers, and AGE the total age of
# those who are still there at the horizon. The last two serve where the stations do not
# count each customer once: the time spent inside, and how many wait at the horizon.
AT_START, ARRIVED, FINISHED, SOJOURN, FOLLOWED, AGE, INSIDE, QUEUING = range(8)


@dataclasses.dataclass(frozen=True)
class Tallies:
    """Totals from the warm-up to the horizon. The first axis is the replication.

    WAIT, STARTED, SOJOURN and FOLLOWED are of the customers who entered in that time,
    and run on past the horizon until those have left.
    """

    stations: Array
    steps: Array
    classes: Array

    @classmethod
    def zeros(cls, plan: Plan, n: int) -> Tallies:
        """Empty tallies for ``n`` replications."""
        stations, classes = len(plan.nodes), len(plan.classes)
        return cls(
            np.zeros((n, stations, IN_SERVICE + 1)),
            np.zeros((n, stations, classes, DIVERTED + 1)),
            np.zeros((n, classes, QUEUING + 1)),
        )


def scalar_outputs(plan: Plan, tallies: Tallies) -> dict[str, Array]:
    """Each output by name, with one number a replication."""
    with np.errstate(invalid="ignore", divide="ignore"):  # a mean over nobody is NaN
        return {
            **_of_network(plan, tallies),
            **_of_stations(plan, tallies),
            **_of_classes(plan, tallies),
        }


def _lost(steps: Array) -> Array:
    return steps[REJECTED] + steps[BALKED] + steps[RENEGED] - steps[DIVERTED]  # type: ignore[no-any-return]


def _of_customers(plan: Plan, totals: Array, steps: Array) -> dict[str, Array]:
    lost = _lost(steps.T)
    return {
        "sojourn": totals[:, SOJOURN] / totals[:, FOLLOWED],
        "throughput": totals[:, FINISHED] / (plan.horizon - plan.warm_up),
        "lost": lost,
        "arrived": totals[:, ARRIVED],
        "finished": totals[:, FINISHED],
    }


def _of_network(plan: Plan, tallies: Tallies) -> dict[str, Array]:
    totals, stations = tallies.classes.sum(axis=1), tallies.stations.sum(axis=1)
    steps = tallies.steps.sum(axis=(1, 2))
    outputs = _of_customers(plan, totals, steps)
    present = stations[:, QUEUE] + stations[:, OCCUPIED]
    waiting = stations[:, WAITING]
    if not plan.plain:
        present, waiting = totals[:, INSIDE], totals[:, QUEUING]
    everyone = totals[:, AT_START] + totals[:, ARRIVED]
    unfinished = everyone - outputs["finished"] - outputs["lost"]
    outputs |= {
        "lost_share": outputs["lost"] / everyone.clip(1),
        "occupancy": present / (plan.horizon - plan.warm_up),
        "at_start": totals[:, AT_START],
        "waiting": waiting,
        "in_service": unfinished - waiting,
        "unfinished_age": totals[:, AGE] / unfinished.clip(1),
    }
    if any(task.balking is not None for task in plan.tasks):
        outputs["balked"] = steps[:, BALKED]
    if any(task.patience is not None for task in plan.tasks):
        outputs["reneged"] = steps[:, RENEGED]
    return outputs


def _of_stations(plan: Plan, tallies: Tallies) -> dict[str, Array]:
    span = plan.horizon - plan.warm_up
    areas, steps = tallies.stations.T, tallies.steps.sum(axis=2).T
    staffed = np.array(
        [[node.staffed(plan.warm_up, plan.horizon)] for node in plan.nodes]
    )
    busy = (areas[OCCUPIED] - areas[BLOCKED] - areas[STALLED]).clip(0)
    columns = {
        "wait": steps[WAIT] / steps[STARTED],
        "queue": areas[QUEUE] / span,
        "utilization": (busy / (staffed + areas[OVERTIME])).clip(max=1),
        "served": steps[SERVED],
        "lost": _lost(steps),
    }
    if any(node.blocks for node in plan.nodes):
        columns["blocked"] = areas[BLOCKED] / span
    if any(node.breakdowns or node.outages for node in plan.nodes):
        columns["down"] = areas[DOWN] / span
    return {
        f"{node.name}.{name}": column[i]
        for i, node in enumerate(plan.nodes)
        for name, column in columns.items()
    }


def _of_classes(plan: Plan, tallies: Tallies) -> dict[str, Array]:
    outputs: dict[str, Array] = {}
    for k, kind in enumerate(plan.classes):
        if kind is not None:
            steps = tallies.steps[:, :, k]
            own = _of_customers(plan, tallies.classes[:, k], steps.sum(axis=1))
            outputs |= {f"{kind}.{name}": values for name, values in own.items()}
            waits = (steps[..., WAIT] / steps[..., STARTED]).T
            for i, node in enumerate(plan.nodes):
                if (i, k) in plan.visited:
                    outputs[f"{node.name}.{kind}.wait"] = waits[i]
    return outputs
