"""Refusing a part that shares stations, or whose side effects reach an output."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from desim.core.errors import unknown_name
from desim.core.model import Model
from desim.substitution.part import Part
from desim.substitution.pilot import pilot_outputs, pilot_replication
from desim.substitution.protocol import Coverage
from desim.substitution.record import never_entered, support_of, watching
from desim.substitution.recording.itinerary import Findings
from desim.substitution.recording.side_effects import CallAuditor, StoreAuditor
from desim.substitution.recording.watcher import Enough

PILOTS = 5  # runs in which the part may be found empty, before it counts as unused

Outputs = dict[str, Any]


def refuse_obstacles(part: Part, findings: Findings, allow_shared: bool) -> None:
    """Raise if the part shares stations, or does what no stand-in reproduces."""
    if findings.shared and not allow_shared:
        first = sorted(findings.shared)[0]
        raise ValueError(
            f"{part} shares {_listed(findings.shared)} with the rest of the model, "
            "which would no longer have to compete for it. Keep it real, as in "
            f"desim.Part(..., after={first!r}), or pass allow_shared=True"
        )
    obstacles = sorted(findings.obstacles)[:4]
    if len(findings.reactions) > 1:
        obstacles.append("meets some interrupts in one way and some in another")
    if obstacles:
        raise ValueError(
            f"{part} cannot be replaced, because it {', and '.join(obstacles)}; "
            "choose a smaller or a larger part"
        )


def audit(
    model: Model, part: Part, coverage: Coverage
) -> tuple[Findings, set[str], dict[str, bool] | None]:
    """Run the real part with the effects that a stand-in leaves out hidden.

    Returns the findings, the effects, and for each output whether it depends on them;
    None if there are no effects.
    """
    calls = 0
    for pilot in range(PILOTS):
        support = set() if coverage.replays else set(support_of(model, part))
        auditor, hidden = _audited(model, part, coverage, pilot, support)
        if not (coverage.replays or auditor.support <= support):  # it acts only seldom
            support |= auditor.support
            auditor, hidden = _audited(model, part, coverage, pilot, support)
        calls += auditor.calls
        if auditor.visits:
            break
    else:
        raise never_entered(part, calls)
    if hidden is None or not auditor.effects:
        return auditor.findings, set(), None
    depends = {
        name: not np.array_equal(value, hidden.get(name, ()), equal_nan=True)
        for name, value in pilot_outputs(model, pilot).items()
    }
    return auditor.findings, auditor.effects, depends


def _audited(
    model: Model, part: Part, coverage: Coverage, pilot: int, support: set[int]
) -> tuple[CallAuditor | StoreAuditor, Outputs | None]:
    """One run under an auditor, and its outputs unless it was cut short."""
    kind = StoreAuditor if part.target is None else CallAuditor
    auditor, hidden = kind(part, coverage.features, coverage.reproduced, support), None
    try:
        with pilot_replication(model, pilot) as run, watching(model, auditor):
            hidden = run()
    except Enough:
        pass
    except Exception as error:
        if not auditor.effects:
            raise
        raise ValueError(
            f"{part} {_doings(auditor.effects)}. A stand-in does not, and the model "
            f"then fails with {error!r}; move that out of the part"
        ) from error
    auditor.finish()
    return auditor, hidden


def refuse_outputs(
    part: Part,
    depends: dict[str, bool],
    effects: Collection[str],
    wanted: Sequence[str] | None,
) -> None:
    """Raise if an output that is wanted depends on what a stand-in leaves out."""
    for name in wanted or ():
        if name not in depends:
            raise unknown_name("output", name, depends)
    lost = [name for name in wanted or depends if depends[name]]
    if lost:
        kept = [name for name, is_lost in depends.items() if not is_lost]
        doings = _doings(effects) or "has a side effect"
        raise ValueError(
            f"{part} {doings}. A stand-in does not, and {_listed(lost)} would be wrong. "
            "Measure outside the part, return the value, or set it on the entity"
            + (f"; or keep the other outputs with outputs={kept}" if kept else "")
        )


def _listed(names: Collection[str]) -> str:
    shown = [repr(name) for name in sorted(names)]
    return ", ".join(shown[:12]) + (", ..." if len(shown) > 12 else "")


def _doings(effects: Collection[str]) -> str:
    return ", and ".join(sorted(effects)[:6])
