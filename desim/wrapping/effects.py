"""Whether a script's parameter does anything: one seed, and several values."""

from __future__ import annotations

import numbers
from typing import Any

from desim.core.model import Model
from desim.tracing.parameters.behaviour import Behaviour, behaviour
from desim.tracing.pilot import MOST_EVENTS, MOST_RUNS
from desim.tracing.recording.recorder import RecordingOptions


def values_to_try(value: Any, former: Any) -> list[float]:
    """Other values for a number: its former one, a tiny and a large one. Else none.

    >>> values_to_try(20, 25), values_to_try("fast", "slow")
    ([25, 1, 201], [])
    """
    if not isinstance(value, numbers.Real) or isinstance(value, bool):
        return []
    number: Any = value
    tiny = 1 if isinstance(value, numbers.Integral) else number / 100
    tried = [former] * isinstance(former, numbers.Real) + [tiny, 10 * number + 1]
    return [other for other in dict.fromkeys(tried) if other != value]


def has_effect(model: Model, name: str, value: float, others: list[float]) -> bool:
    """Whether any other value of a parameter changes a run, or a run fails.

    Most parameters show at once, so the start of a run is tried before the whole. A
    short run is repeated with other seeds, to meet its rare branches.
    """
    replication = events = 0
    limit: int | None = MOST_EVENTS
    while replication < MOST_RUNS and events < MOST_EVENTS:
        first = _run(model, replication, limit)
        if first is None:
            return True
        for other in others:
            enough = max(2 * first.events, MOST_EVENTS) + 1 if limit is None else limit
            second = _run(model.replace({name: other}), replication, enough)
            if second is None or first.differs_from(second, (value, other)):
                return True
        if first.complete or limit is None:
            replication, events = replication + 1, events + first.events
        else:
            limit = None
    return False


def _run(model: Model, replication: int, max_events: int | None) -> Behaviour | None:
    return behaviour(model, replication, RecordingOptions(), max_events)
