"""Putting a stand-in in the place of one part of a model."""

from __future__ import annotations

import dataclasses
import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any

from desim.core.errors import whole_number
from desim.core.garbage import seldom_collected
from desim.core.model import Model, as_models
from desim.substitution.checking.paired_runs import MEASURED_RUNS
from desim.substitution.checking.side_effects import audit, refuse_obstacles
from desim.substitution.part import Part, Target, as_part
from desim.substitution.pilot import PilotOutputs
from desim.substitution.protocol import Coverage, StandInProtocol
from desim.substitution.recording.itinerary import Findings
from desim.substitution.stations.ties import Ties
from desim.substitution.substituted import Substituted, Swap


@seldom_collected
def substitute(
    model: Model,
    target: Part | Target,
    stand_in: StandInProtocol,
    *,
    outputs: Sequence[str] | None = None,
    allow_shared: bool = False,
    features: Callable[..., Any] | None = None,
    tolerance: float = 0.1,
    n: int = MEASURED_RUNS,
) -> Model:
    """Make a model that runs a stand-in in place of one part. No code is edited.

    The result has the same parameters, and can be substituted again. Pilot runs check
    the swap first: it raises ValueError, with the names, if an output depends on
    something that the stand-in does not reproduce, or differs from the original's in
    fresh runs. Intervals for the result include the stand-in's own error.

    Args:
        model: The model.
        target: A generator function, its qualified name, or a ``Part``.
        stand_in: A ``surrogate.StandIn`` for that part, or anything else that meets
            ``desim.StandInProtocol``.
        outputs: The outputs to keep, if not all.
        allow_shared: Go on although the rest of the model will no longer wait for
            the part at a station that they share. A replay keeps that wait at a Resource.
        features: The function given to ``record``. Only a stand-in that was loaded
            from a file needs it again.
        tolerance: The relative error of an output's mean above which the swap is
            refused. With ``math.inf``, the part's code may also have been edited, and a
            stand-in that learned from data may run outside its records.
        n: The fresh runs of each model that measure the stand-in's error. More give
            narrower intervals, unless the noise of the records is its only error.
    """
    if not as_models(model)[1]:
        raise TypeError("substitute takes one model; call replace() on the result")
    part = as_part(target)
    if not isinstance(stand_in, StandInProtocol):
        raise TypeError(
            f"expected a surrogate.StandIn, not a {type(stand_in).__name__}; make one "
            "with surrogate.StandIn.fit(desim.record(...)), or with a surrogate's "
            "as_process()"
        )
    wanted = [outputs] if isinstance(outputs, str) else outputs and list(outputs)
    if wanted is not None and not wanted:
        raise ValueError("outputs is empty; name some, or leave it out to keep all")
    if not (isinstance(tolerance, numbers.Real) and tolerance > 0):
        raise ValueError(f"tolerance is {tolerance!r}; pass a share above 0, like 0.1")
    n = whole_number("n", n, least=MEASURED_RUNS)
    coverage = stand_in.coverage(part, features)
    part = dataclasses.replace(part, turn=part.turn or coverage.turn)
    original = PilotOutputs(model)
    audited = audit(model, part, coverage, original)
    ties, findings = Ties.of(coverage, audited.findings), audited.findings
    if tolerance < math.inf and (edited := findings.edited_since(coverage.findings)):
        raise ValueError(
            f"{edited[0]} has been edited since the stand-in was recorded, and the edit "
            "may matter in runs that no check would meet; record it again, or pass "
            "tolerance=math.inf"
        )
    findings = _in_the_way(findings, coverage)
    refuse_obstacles(
        part, findings, replays=coverage.replays, allow_shared=allow_shared
    )
    swap = Swap(
        *(part, stand_in, coverage.features, ties, coverage.imitates),
        tolerance=math.inf if findings.shared else tolerance,
        runs=n,
        effects=audited.effects,
        is_audited=audited.is_complete,
        outputs=wanted,
        unfollowed=findings.unfollowed,
    )
    prepared = stand_in.prepare(model, part, coverage.features, afresh=True)
    return Substituted(model, swap, prepared, {}).accepted(original, audited.lost)


def _in_the_way(seen: Findings, coverage: Coverage) -> Findings:
    """What a pilot run or the records showed, less what the stand-in has learned to do."""
    own = coverage.findings
    seen.update(own)
    if not coverage.replays:
        return seen
    return dataclasses.replace(
        seen,
        competing=own.competing,
        exchanged=own.exchanged,
        replayable=own.replayable,
    ).for_replay()
