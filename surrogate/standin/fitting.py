"""The steps of ``StandIn.fit`` around the learning itself."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from desim.core.model import Model
from desim.tracing.itinerary import Findings
from desim.tracing.part import Part
from desim.tracing.passages import Passages, Run
from desim.tracing.traits import RESULT
from surrogate.standin import drawn, probing
from surrogate.standin.inputs import flat_parameters
from surrogate.standin.inside import Seen
from surrogate.standin.latent import with_queues
from surrogate.standin.learning import learn
from surrogate.standin.plan import Plan
from surrogate.standin.readings import queue_readings
from surrogate.standin.regression import Options
from surrogate.standin.sources import Recorded

FEWEST = 30  # passages that must have been seen to their end
REPORT_STEPS = 250_000  # recorded at each load of a report, within 3 to 30 runs


def check_passages(passages: Any) -> None:
    """Refuse what is not passages, or too few of them."""
    if not isinstance(passages, Passages):
        raise TypeError(
            f"expected desim.Passages, not a {type(passages).__name__}; they come from "
            "desim.record or desim.Passages.from_frame"
        )
    outcomes = [passage.outcome for passage in passages._each()]
    left = outcomes.count("left")
    if left < FEWEST:
        what = f"{passages.part} was" if passages.part else "the part was"
        raise ValueError(
            f"{what} entered {len(outcomes)} times but left only {left} times, too rarely "
            f"to learn from; at least {FEWEST} are needed. Record more or longer runs, "
            "or pick a function that returns for each entity, not a server's loop"
        )


def source_of(passages: Passages, options: Options) -> Recorded | None:
    """What is learned from passages. A network carries its own description."""
    runs, named = passages._runs, passages._features
    models = list(dict.fromkeys(run.model for run in runs))
    if passages.part is None and models != [None]:
        for network in models:
            drawn.check_network(network)
        return None
    if passages.part is None:
        runs = with_queues(runs, options.seed)
    numbers = {model: number for number, model in enumerate(models)}
    designs = [flat_parameters(model.params) if model else {} for model in models]
    servers: list[dict[str, float]] = [{} for _ in models]
    for run in runs:
        own = servers[numbers[run.model]]
        own |= {n: max(count, own.get(n, 0)) for n, count in run.servers.items()}
    names = [] if named is None or callable(named) else named
    bank = learn(runs, designs, [numbers[run.model] for run in runs], names, options)
    first = probing.fingerprint(runs[0], bank) if passages.part else {}
    return Recorded(bank, designs, servers, first)


def disown_readings(passages: Passages, source: Recorded | None) -> Findings:
    """What stands in the way of a swap, once values read off a queue count as lost."""
    findings = Findings()
    findings.update(passages._findings)
    if source:
        readings = queue_readings(passages._runs, source.bank.rules)
        source.bank.reproduced = [
            p for p in source.bank.reproduced if p not in readings
        ]
        if any(owner == RESULT for owner, _ in readings):
            findings.obstacles.add("returns a count of one of its own queues")
    return findings


def heaviest(runs: Sequence[Run], plan: Callable[[Model | None], Plan] | None) -> Seen:
    """The highest load that any run was offered, to any time, and the largest crowd."""
    load, crowd = 0.0, 0
    for run in runs:
        entered, left = run.times()
        counts = np.arange(1, len(entered) + 1)
        crowd = max(
            crowd, (counts - np.sort(left).searchsorted(entered, "right")).max()
        )
        if plan is None:
            load = max(load, *run.model.loads.values())  # type: ignore[union-attr]
            continue
        with np.errstate(all="ignore"):
            rates = (counts - 2 * np.sqrt(counts)) / (entered - entered[0])
            rates = np.append(rates, len(counts) / (run.end - entered[0]))
        rate = rates[np.isfinite(rates)].max(initial=0)
        load = max(load, rate * plan(run.model).work)
    return Seen(float(load), int(crowd))


def runs_for_report(runs: Sequence[Run]) -> int:
    """About as many runs as were recorded, if that is not too much work."""
    steps = sum(len(passage.shape) + 3 for run in runs for passage in run.passages)
    affordable = REPORT_STEPS * len(runs) // steps if runs else 10
    return max(min(affordable, len(runs) or 10, 30), 3)


def described(part: Part) -> dict[str, Any]:
    """A part as data, with its function by name."""
    fields = dataclasses.asdict(
        dataclasses.replace(part, target=part.target and part.name)
    )
    return fields | {"shown": str(part)}


def part_of(description: dict[str, Any] | None) -> Part | None:
    """The part that ``described`` described."""
    if description is None:
        return None
    return Part(**{name: v for name, v in description.items() if name != "shown"})


def check_same_part(description: dict[str, Any], part: Part) -> None:
    """Refuse a stand-in for another kind of part, or for another cut of it."""
    recorded = part_of(description)
    assert recorded is not None
    cuts = [(p.after or "").rpartition(".")[2] for p in (recorded, part)]
    if cuts[0] != cuts[1] or (recorded.target is None) != (part.target is None):
        raise ValueError(f"this stand-in was fitted to {recorded!r}, not to {part!r}")
