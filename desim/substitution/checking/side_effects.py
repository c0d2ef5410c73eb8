"""What the real part does that a stand-in leaves out, and which outputs that reaches."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Collection
from typing import Any

import numpy as np

from desim.core.model import Model
from desim.substitution.checking.endless import counting_events
from desim.substitution.effects.audit import CallAuditor, StoreAuditor
from desim.substitution.effects.signals import lost_signals
from desim.substitution.part import Part
from desim.substitution.pilot import PilotOutputs, pilot_replication
from desim.substitution.protocol import Coverage
from desim.substitution.record import never_entered, support_of, watching
from desim.substitution.recording.itinerary import Findings
from desim.substitution.recording.watcher import Enough

PILOTS = 5  # runs in which the part may be found empty, before it counts as unused

Outputs = dict[str, Any]


def refuse_obstacles(
    part: Part, findings: Findings, *, replays: bool, allow_shared: bool
) -> None:
    """Raise if the part shares stations, or does what no stand-in reproduces."""
    if findings.shared and not allow_shared:
        first = sorted(findings.shared)[0]
        raise ValueError(
            f"{part} shares {listed(findings.shared)} with the rest of the model, "
            "which would no longer have to compete for it. Keep it real, as in "
            f"desim.Part(..., after={first!r}), or pass allow_shared=True"
        )
    obstacles = sorted(findings.obstacles)[:4]
    if findings.has_mixed_reactions(replays):
        obstacles.append("meets some interrupts in one way and some in another")
    if obstacles:
        raise ValueError(
            f"{part} cannot be replaced, because it {', and '.join(obstacles)}; "
            "choose a smaller or a larger part"
        )


@dataclasses.dataclass(frozen=True)
class Audit:
    """What a run of the real part showed.

    Attributes:
        effects: What it does that the stand-in leaves out, as phrases.
        lost: The outputs that depend on those.
        is_complete: Whether the other outputs surely do not.
    """

    findings: Findings
    effects: Collection[str] = ()
    lost: Collection[str] = ()
    is_complete: bool = True


def audit(model: Model, part: Part, coverage: Coverage, plain: PilotOutputs) -> Audit:
    """Run the real part with those effects hidden."""
    calls = 0
    for pilot in range(PILOTS):
        support = set() if coverage.replays else set(support_of(model, part))
        run = functools.partial(_audited, model, part, coverage, pilot, plain.events())
        auditor, hidden = run(support)
        if not (coverage.replays or auditor.support <= support):  # it acts only seldom
            support |= auditor.support
            auditor, hidden = run(support)
        calls += auditor.calls
        if auditor.visits:
            break
    else:
        raise never_entered(part, calls)
    if hidden is None or not auditor.effects:
        return Audit(auditor.findings, auditor.effects, (), not auditor.effects)
    lost = [
        name
        for name, value in plain(pilot).items()
        if not np.array_equal(value, hidden.get(name, ()), equal_nan=True)
    ]
    return Audit(auditor.findings, auditor.effects, lost, auditor.hides_all)


def _audited(
    model: Model,
    part: Part,
    coverage: Coverage,
    pilot: int,
    events: int,
    support: set[int],
) -> tuple[CallAuditor | StoreAuditor, Outputs | None]:
    """One run under an auditor, and its outputs unless it was cut short."""
    kind = StoreAuditor if part.target is None else CallAuditor
    auditor, hidden = kind(part, coverage, support), None
    try:
        with (
            pilot_replication(model, pilot) as run,
            watching(model, auditor),
            counting_events(events),
        ):
            hidden = run()
    except Enough:
        pass
    except Exception as error:
        if not auditor.effects:
            raise
        raise ValueError(
            f"{part} {doings(auditor.effects)}, which a stand-in cannot reproduce. "
            f"Without that the model fails with {error!r}; move it out of the part"
        ) from error
    for passages, *_ in auditor.finish().values():
        auditor.findings.obstacles |= lost_signals(passages, coverage.reproduced)
    return auditor, hidden


def listed(names: Collection[str]) -> str:
    """Some names, for a message."""
    shown = [repr(name) for name in sorted(names)]
    return ", ".join(shown[:12]) + (", ..." if len(shown) > 12 else "")


def doings(effects: Collection[str]) -> str:
    """Some phrases, for a message."""
    return ", and ".join(sorted(effects)[:6])
