"""Whether an edit, or a parameter that never varied in the records, changes the part.

A replay can follow neither, but most changes lie outside the part. One run with the seed
of the first record tells: an unchanged part then draws the same numbers.
"""

from __future__ import annotations

import collections
import math
import zlib
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from desim.core.model import Model
from desim.core.streams import Streams
from desim.substitution.checking.version import ModelVersion
from desim.substitution.part import Part
from desim.substitution.record import quiet, watch, watcher_for
from desim.substitution.recording.itinerary import DELAY, Passage, category, is_number
from desim.substitution.recording.spells import Spells
from desim.substitution.runs import RecordedRun
from surrogate.standin.replay.itineraries import table as b
from surrogate.standin.replay.itineraries.priorities import relative
from surrogate.standin.replay.itineraries.sources import Recorded
from surrogate.standin.replay.itineraries.table import ItineraryTable

KEPT, ENOUGH = 300, 10  # values of each activity: stored, and needed for a verdict
REPEATED = 500  # passages
MARGIN = 20  # more that leave, so that ties at the last exit are all there


def fingerprint(run: RecordedRun, table: ItineraryTable) -> dict[str, Any]:
    """The first numbers that the part drew in a run, by activity."""
    drawn = {(rule.owner, rule.key) for rule in table.rules if not rule.measure}
    values = collections.defaultdict(list)
    first = [relative(p, table.anchors, table.origin) for p in run.passages[:KEPT]]
    for passage in first:
        before = None
        for step, amount in zip(passage.shape, passage.amounts.tolist(), strict=True):
            values[f"{before} {step}"].append(amount)
            before = step
        for write in passage.writes:
            if write.slot[:2] in drawn and is_number(write.value) and not write.slot[2]:
                values[repr(write.slot[:2])].append(write.value)
    return {
        "streams": [run.seed, run.replication],
        "load": run.load,
        "entries": _first_entries(run),
        "choices": [[p.entered, _choice(p, drawn)] for p in first],
        "values": {k: [float(f"{x:.7g}") for x in v[:KEPT]] for k, v in values.items()},
    }


def _choice(passage: Passage, drawn: Collection[Any]) -> int | None:
    """A digest of an entity's route and of the categories that it was given."""
    made = [w for w in passage.writes if w.slot[:2] in drawn and not is_number(w.value)]
    labels = [(w.slot[:2], category(w.value)) for w in made]
    text = repr((passage.shape, passage.outcome, labels))
    return zlib.crc32(text.encode()) if passage.whole else None


def first_passages(runs: Sequence[RecordedRun]) -> list[int]:
    """How many of the first replication's passages are to be repeated, and their digest."""
    own = [run for run in runs if run.replication == runs[0].replication]
    count = min(sum(p.left == p.left for run in own for p in run.passages), REPEATED)
    return [count, _digest(own, count)]


def _digest(runs: Sequence[RecordedRun], count: int) -> int:
    ended = [
        passage
        for run in runs
        for passage in sorted((p for p in run.passages if p.left == p.left), key=_exit)
    ]
    facts = [
        (p.shape, p.times.tolist(), [category(w.value) for w in p.writes])
        for p in ended[:count]
    ]
    return zlib.crc32(repr(facts).encode())


def _exit(passage: Passage) -> float:
    return passage.left


def version_of(source: Recorded) -> ModelVersion | None:
    """That of the recorded model, unless the file is of format 1."""
    digests = source.fingerprint.get("version")
    return ModelVersion(**digests) if digests else None


def is_recorded(source: Recorded, model: Model, part: Part) -> bool:
    """Whether a model is the recorded one, but for the parameters that varied.

    No repeat could clear any other change: it may be to a rare chance, or a late threshold.
    """
    version = version_of(source)
    if not (version and version.is_that_of(model)):
        return False
    try:
        first = _first_design(source, model, source.varied)
    except (LookupError, TypeError, ValueError):  # it cannot be made from this model
        return False
    count, digest = source.fingerprint["repeat"]
    return _digest(_repeat(first, part, source, count + MARGIN), count) == digest


def changes_inside(
    source: Recorded, model: Model, part: Part | None, verdicts: dict[Any, bool]
) -> list[str]:
    """How a model's part differs from the recorded one. ``verdicts`` keeps what runs showed."""
    design = source.design(model)
    reasons, changed = list[str](), source.unseen_changes(design)
    foreign = design.keys() != source.designs[0].keys() and not changed
    added = [item for item in design.items() if item[0] not in source.designs[0]]
    key = part, *changed, (type(model), *added) if foreign else None
    if part and key not in verdicts:
        if foreign:
            verdicts[key] = _is_another_part(source, model, part)
        elif changed:
            verdicts[key] = _changes_the_part(source, model, part, changed)
        else:
            verdicts[key] = _was_edited(source, model, part)
    if changed and verdicts.get(key, True):
        reasons.append(f"{', '.join(changed[:6])} never varied, and may matter to it")
    elif verdicts.get(key) and foreign:
        reasons.append("the part has other servers or durations in this model")
    elif verdicts.get(key):
        reasons.append(
            "the part no longer does what was recorded; its code has changed"
        )
    return reasons


def _was_edited(source: Recorded, model: Model, part: Part) -> bool:
    """Whether the first recorded run now comes out otherwise inside the part."""
    try:
        first = _first_design(source, model, source.varied)
    except (LookupError, TypeError, ValueError):  # it cannot be made from this model
        return False
    return bool(source.fingerprint) and _draws_differ(
        source, _pilot(first, part, source)
    )


def _first_design(source: Recorded, model: Model, names: Sequence[str]) -> Model:
    """A model with some parameters put back as they were first recorded."""
    first, design = source.designs[0], source.design(model)
    return model.replace({n: first[n] for n in names if design.get(n) != first.get(n)})


def _changes_the_part(
    source: Recorded, model: Model, part: Part, names: Sequence[str]
) -> bool:
    """Whether the parameters ``names`` may change the part, as far as a run can tell."""
    table, first, design = source.table, source.designs[0], source.design(model)
    if not (before := source.fingerprint):
        return True

    def pilot(kept: Sequence[str]) -> RecordedRun | None:
        """A run of the first design, but for these parameters."""
        others = [name for name in [*source.varied, *names] if name not in kept]
        return _pilot(_first_design(source, model, others), part, source)

    try:
        run = pilot(names)
        for name in names:
            if _may_move_a_choice(table, [first.get(name), design.get(name)]):
                # One that moves the very first arrivals is taken to act before the part.
                alone = run if len(names) == 1 else pilot([name])
                if alone is None or _first_entries(alone) == before["entries"]:
                    return True
    except (LookupError, TypeError, ValueError):
        return True
    return _draws_differ(source, run)


def _draws_differ(source: Recorded, run: RecordedRun | None) -> bool:
    """Whether a repeat of the first run has other servers, choices or durations."""
    table, before = source.table, source.fingerprint
    if run is None or _other_servers(run, source.servers[0], table):
        return True
    after = fingerprint(run, table)
    same_start = after["entries"] == before["entries"]
    if same_start and _other_choices(before.get("choices", []), after["choices"]):
        return True
    old, new = before["values"], after["values"]
    # A run with few entities is judged by what it does most often.
    enough = min(ENOUGH, max(map(len, old.values()), default=1))
    for activity, values in new.items():
        if min(len(values), len(old.get(activity, ()))) >= enough:
            distinct = set(values)
            if len(distinct & set(old[activity])) < min(len(distinct), 2):
                return True
    return _other_length(run, table)


def _is_another_part(source: Recorded, model: Model, part: Part) -> bool:
    """Whether the part in a model of another kind is plainly not the one recorded."""
    plan, run = source.plan(model), _pilot(model, part, source)
    if run is None or not source.fingerprint:
        return False
    servers = dict(zip(plan.table.stations, plan.servers, strict=True))
    if _other_servers(run, servers, plan.table):
        return True
    return _differs(_unhindered(run), plan.unhindered)


def _pilot(model: Model, part: Part, source: Recorded) -> RecordedRun | None:
    return next(iter(_repeat(model, part, source, 2 * KEPT)), None)


def _repeat(model: Model, part: Part, source: Recorded, most: int) -> list[RecordedRun]:
    """The first recorded replication, until so many entities have left."""
    streams = Streams(*source.fingerprint.get("streams", [0]))
    load = source.fingerprint.get("load", 1.0)
    load = Spells() if math.isnan(load) else load
    with quiet():
        return watch(model, watcher_for(part, None), streams, load, most=most)[0]


def _first_entries(run: RecordedRun) -> list[float]:
    return [passage.entered for passage in run.passages[:2]]


def _may_move_a_choice(table: ItineraryTable, values: Sequence[Any]) -> bool:
    """A threshold or a chance leaves the draws as they were, so they cannot clear it."""
    thresholds = any(rule.how == "look up" for rule in table.rules) or any(
        each["source"] in ("crowd", "clock") for each in table.weights.inputs
    )
    chances = any(is_number(value) and 0 < value < 1 for value in values)  # type: ignore[operator]
    has_routes = table.starts[-1] > len(table.classes)
    return bool(thresholds or table.cuts or (chances and has_routes))


def _other_choices(old: Sequence[Any], new: Sequence[Any]) -> bool:
    """Whether the same entities chose otherwise, or others did in other shares."""
    pairs = list(zip(old, new, strict=False))
    both = [(a[1], b[1]) for a, b in pairs if a[1] is not None and b[1] is not None]
    if all(a[0] == b[0] for a, b in pairs):
        return any(a != b for a, b in both)
    counts = [collections.Counter(side) for side in zip(*both, strict=True)]
    return bool(both) and any(
        abs(counts[0][choice] - counts[1][choice]) > 4 * total**0.5
        for choice, total in (counts[0] + counts[1]).items()
    )


def _other_servers(
    run: RecordedRun, known: dict[str, float], table: ItineraryTable
) -> bool:
    return any(
        count != known[name] if name in known else name not in table.stations
        for name, count in run.servers.items()
    )


def _other_length(run: RecordedRun, table: ItineraryTable) -> bool:
    lengths = [len(passage.shape) for passage in run.passages if passage.whole]
    seen = set(table.itineraries[:, b.LENGTH].tolist())
    return sum(length not in seen for length in lengths) > len(lengths) / 4


def _unhindered(run: RecordedRun) -> list[float]:
    whole = (passage for passage in run.passages if passage.whole)
    return [p.amounts[[kind == DELAY for kind, _ in p.shape]].sum() for p in whole]


def _differs(values: Sequence[float], mean: float) -> bool:
    if len(values) < ENOUGH:
        return False
    noise = float(np.std(values)) / len(values) ** 0.5
    return bool(abs(np.mean(values) - mean) > max(5 * noise, 0.1 * mean))
