"""Check a plan as a whole: everyone can be served and can leave, and features fit."""

from __future__ import annotations

import collections
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from desim.models.queueing.plan import (
    ANY,
    LEAVE,
    RELEASE,
    SEIZE,
    VISIT,
    Node,
    Plan,
    Shares,
    Source,
    Task,
)
from desim.models.queueing.sources import Population

MAX_TRACKED = 10_000  # servers of a station that have a state of their own


def check_plan(plan: Plan) -> None:
    """Refuse a plan that cannot run, naming the station or the route."""
    onward = {index: list(_next_tasks(task)) for index, task in enumerate(plan.tasks)}
    placed = [one.task for one in plan.initial]
    fed = [task for source in plan.sources for task in _entrances(source)]
    reached = sorted(reachable([*placed, *fed], onward.__getitem__))
    for index in reached:
        task = plan.tasks[index]
        if task.action == VISIT and task.service is None:
            raise no_service(plan, task)
    _check_ways_out(plan, reached, onward)
    if plan.plain:
        return
    for node in plan.nodes:
        _check_combinations(node)
    seized = {task.station for task in plan.tasks if task.action == SEIZE}
    for index in reached:
        _check_task(plan, plan.tasks[index], onward[index], seized)
        _check_retries(plan, index)
    for source in plan.sources:
        timing = source.process.timing
        if isinstance(timing, Population) and not timing.away.mean:
            tasks = [
                plan.tasks[i] for i in reachable(_entrances(source), onward.__getitem__)
            ]
            _check_time_passes(plan, source, tasks)


def no_service(plan: Plan, task: Task) -> ValueError:
    """The error for a class that comes to a station with no service time for it."""
    name = plan.classes[task.kind]
    who = f"class {name!r}" if name else "customers with no class (the key None)"
    return ValueError(
        f"{plan.describe(task)} has no service time for {who}; add one, or route them "
        "elsewhere"
    )


def reachable(starts: Iterable[int], links: Callable[[int], list[int]]) -> set[int]:
    """Everything that the links lead to from the starts, and the starts."""
    found = set(starts)
    frontier = list(found)
    while frontier:
        new = set(links(frontier.pop())) - found
        found |= new
        frontier += new
    return found


def released_unheld(plan: Plan, name: Any) -> bool:
    """Whether a customer can come to a release of a station while they hold none of it."""
    station = [node.name for node in plan.nodes].index(name)
    starts = [task for source in plan.sources for task in _entrances(source)]
    starts += [placed.task for placed in plan.initial if placed.parent < 0]
    return _fewest_held(plan, station, tuple(((i,), 1.0) for i in starts), 0) < 0


def _fewest_held(plan: Plan, station: int, way: Shares, held: int) -> int:
    """The fewest servers of a station that are held where a way ends.

    It is negative if any release on the way can find none.
    """
    fewest: dict[int | None, int] = {}  # on coming to each task; None is the end
    frontier = [(way, held)]
    while frontier:
        way, held = frontier.pop()
        for index in (index for target, _ in way for index in target or [None]):
            if held >= fewest.get(index, math.inf):
                continue
            fewest[index] = held
            if index is None:
                continue
            task = plan.tasks[index]
            ends = [_fewest_held(plan, station, b, held) for b in task.branches]
            after = held + sum(end - held for end in ends)
            after += task.action == SEIZE and task.station == station
            if task.action == RELEASE and station in task.members:
                after -= after > 0 or len(task.members) == 1
            if min([after, *ends]) < 0:
                return -1
            frontier.append((_any_route(plan, task), after))
            if task.otherwise != LEAVE:
                frontier.append((task.otherwise, held))
    return fewest.get(None, 0)


def _any_route(plan: Plan, task: Task) -> Shares:
    """Every way on from a task. A rule may name any place."""
    if task.action == ANY:
        return ((task.members, 1.0),)
    if not callable(task.route):
        return task.route
    own = task.kind, None
    return ((tuple(i for key, i in plan.entries.items() if key[1:] == own), 1.0),)


def _entrances(source: Source) -> list[int]:
    pairs = zip(source.mix, source.targets, strict=True)
    return [task for (_, share), target in pairs if share for task in target]


def _next_tasks(task: Task) -> Iterator[int]:
    route = LEAVE if callable(task.route) else task.route  # a rule is trusted
    for options in (route, task.otherwise, *task.branches):
        yield from _targets(options)
    if task.action == ANY:
        yield from task.members


def _check_ways_out(
    plan: Plan, reached: list[int], onward: Mapping[int, list[int]]
) -> None:
    backward, exits = collections.defaultdict(list), []
    for index in reached:
        task = plan.tasks[index]
        for other in onward[index]:
            if plan.tasks[other].within == task.within:  # a branch's end is no way out
                backward[other].append(index)
        if task.action != ANY and (callable(task.route) or not task.route[-1][0]):
            exits.append(index)
    if trapped := sorted(set(reached) - reachable(exits, backward.__getitem__)):
        k = min(plan.tasks[index].kind for index in trapped)
        labels = {plan.tasks[i].label: 0 for i in trapped if plan.tasks[i].kind == k}
        raise ValueError(
            f"there is no way out from {', '.join(map(repr, list(labels)[:20]))}"
            + (f" for class {plan.classes[k]!r}" if plan.classes[k] else "")
            + "; let the routing shares of one of them add up to less than 1"
        )


def _check_combinations(node: Node) -> None:
    interrupts = node.breakdowns or any(cause.interrupts for cause in node.outages)
    has = {
        "pre-emption": node.preemption,
        "staff or a Seize": node.seized,
        "a place in an AnyOf": node.shared,
        "batches": node.batches,
        "set-ups": node.sets_up,
        "a turnaround": node.turnaround,
        "servers that fail one by one": node.outages,
        "breakdowns that interrupt a job (see each= and interrupts=)": interrupts,
        'closing="pause"': node.pauses,
        "a limited waiting_room": node.room < math.inf,
        'discipline="fewest setups"': node.saves_setups,
        'discipline="random"': node.random_order,
        f"more than {MAX_TRACKED:,} servers": node.most_servers > MAX_TRACKED,
    }
    preemption, held, shared, batches, setups, turnaround, singly, *rest = has
    interrupting, pause, room, fewest, any_order, many = rest
    clashes = {
        preemption: [held, shared, batches, setups, turnaround, singly],
        held: [batches, interrupting, pause],
        shared: [batches, room],
        pause: [interrupting],
        batches: [fewest, any_order],
        many: [setups, singly],
    }
    for first, others in clashes.items():
        for second in others:
            if has[first] and has[second]:
                raise ValueError(
                    f"station {node.name!r} has {first} and {second}, which cannot be "
                    "combined"
                )


def _check_task(plan: Plan, task: Task, onward: list[int], seized: set[int]) -> None:
    at, node = plan.describe(task), plan.nodes[task.station]
    if task.action == RELEASE and seized.isdisjoint(task.members):
        name = plan.nodes[task.members[0]].name
        raise ValueError(f"{task.label!r} releases {name!r}, which no step seizes")
    if task.within and _may_lose(plan, task):
        raise ValueError(
            f"{at} can lose a customer, by patience, balking or a full room, and so "
            "cannot be within a Parallel"
        )
    if task.action <= SEIZE and task.batch and task.batch.least > node.room:
        raise ValueError(f"{at} has a waiting_room too small for the least batch")
    for other in (plan.tasks[index] for index in _targets(task.otherwise)):
        if other.action <= SEIZE and plan.nodes[other.station].blocks:
            raise ValueError(
                f"{plan.describe(other)} blocks when full, so it cannot be the "
                f"otherwise of {at}: those customers have no server to keep"
            )
    for other in (plan.tasks[index] for index in onward):
        if task.action == ANY and (other.patience or other.balking):
            raise ValueError(
                f"{plan.describe(other)} is in an AnyOf, so it can have no balking, and "
                "patience only as an option of the step"
            )
        blocks = other.action <= SEIZE and plan.nodes[other.station].blocks
        if blocks and (task.action != VISIT or node.batches):
            raise ValueError(
                f"{plan.describe(other)} blocks when full, but {task.label!r} sends it "
                "customers who have no server of their own to keep: after a batch, "
                "staff, or a step other than a Step. Use Seize and Release instead"
            )


def _may_lose(plan: Plan, task: Task) -> bool:
    if task.action > ANY:
        return False
    node = plan.nodes[task.station]
    return bool(task.patience or task.balking) or (
        node.room < math.inf and not node.blocks
    )


def _check_retries(plan: Plan, index: int) -> None:
    """Someone who is turned away, and comes back at once, would stop the clock."""

    def at_once(index: int) -> list[int]:
        task = plan.tasks[index]
        if task.action > ANY:
            return [] if task.service and task.service.mean else [*_next_tasks(task)]
        is_quick = task.patience and not task.patience.mean
        is_refused = task.balking or plan.nodes[task.station].room < math.inf
        return _targets(task.otherwise) if is_quick or is_refused else []

    task = plan.tasks[index]
    if task.otherwise != LEAVE and index in reachable(at_once(index), at_once):
        raise ValueError(
            f"those who are turned away at {plan.describe(task)} come back in no "
            "time; put a Delay on the way that otherwise names"
        )


def _targets(options: Shares) -> list[int]:
    return [index for target, _ in options for index in target]


def _check_time_passes(plan: Plan, source: Source, tasks: list[Task]) -> None:
    """Someone who may leave at once, and comes back at once, would stop the clock."""
    first = [plan.tasks[index] for index in _entrances(source)]
    full = any(t.action <= SEIZE and plan.nodes[t.station].blocks for t in first)
    slow = any(task.service and task.service.mean for task in tasks)
    if full or not slow or any(_may_lose(plan, task) for task in tasks):
        raise ValueError(
            f"the {source.process.name} are a Population whose customers can be lost "
            "or leave in no time; give it a time away= above zero"
        )
