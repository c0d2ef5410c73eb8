"""Which of a model's own outputs do not follow a new capacity or a factor.

A factor changes timeouts, and not the numbers that gave their lengths. A capacity may be
written out again, as in ``busy / (3 * hours)``. So the inputs of those, and the numbers
that equal them, are changed while the simulation is held. An output that still moves is
unknown.
"""

from __future__ import annotations

import dataclasses
import functools
import math
import re
from collections.abc import Collection, Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from desim.core.model import Model
from desim.tracing.parameters.adjustments import CAPACITY, Line
from desim.tracing.parameters.inputs import (
    SPARE_STEPS,
    ParameterInputs,
    find_inputs,
    halves,
)
from desim.tracing.parameters.loaded_code import Callers, LoadedCode
from desim.tracing.parameters.probe import (
    LITERAL,
    READ,
    Changes,
    Term,
)
from desim.tracing.parameters.suspects import suspects_in
from desim.tracing.parameters.trials import (
    Setting,
    TooManyTrials,
    Trial,
    WorkLimit,
    differing,
)
from desim.tracing.parameters.tried_values import TriedValues

Held = tuple[Sequence[Term], Trial]  # a trial, with what it changed


class OwnResults(NamedTuple):
    """What the trials showed.

    Attributes:
        known: The outputs that follow the parameters; None for all that it may have.
        cause: Why the others do not.
        lines: Those of the scaled timeouts that the trials met.
    """

    known: frozenset[str] | None = None
    cause: str = ""
    lines: frozenset[Line] = frozenset()


UNTRIED = OwnResults(frozenset(), "they were not tried")


@dataclasses.dataclass
class _Family:
    """Designs of one model.

    Attributes:
        results: Each with the old capacities and the code that it is for.
        verdicts: Each that was found, with the values of its designs.
    """

    callers: Callers | None = None
    results: list[tuple[set[float], set[Term], OwnResults]] = dataclasses.field(
        default_factory=list
    )
    verdicts: dict[OwnResults, TriedValues] = dataclasses.field(default_factory=dict)


def own_results(setting: Setting, adjusted: Model, key: Hashable) -> OwnResults:
    """Try a model as written, and as ``adjusted``: with capacities set in its code.

    Designs with one ``key`` share what is found, unless one reaches other code. One
    that lies among tried designs needs no run, if all those with its options agree.
    """
    family, params = _family(key), {**setting.model.params, **setting.adjustments}
    alike = [v for v, values in family.verdicts.items() if values.has_options(params)]
    if len(alike) == 1 and family.verdicts[alike[0]].spans(params):
        return alike[0]
    found = _of_design(setting, adjusted, family)
    family.verdicts.setdefault(found, TriedValues()).add(params)
    return found


def _of_design(setting: Setting, adjusted: Model, family: _Family) -> OwnResults:
    setting = setting._replace(keeps_capacities=adjusted != setting.model)
    base = None if family.callers else Trial(setting)
    if callers := family.callers or (base and base.callers):
        family.callers = callers
        setting, base = setting._replace(code=LoadedCode(callers, setting.model)), None
    base = base or Trial(setting)
    if not base.is_held:
        return _unknown("the model fails in a trial run")
    if setting.code.unreached:
        return _unknown(f"{setting.code.unreached[0]} has no source to try")
    old = _old_capacities(base, setting)
    if not (old or any(base.outputs)):
        return OwnResults(lines=frozenset(base.lines))
    reached = set(base.probe.values)
    for capacities, tried, found in family.results:
        if capacities == old and reached <= tried and base.lines <= found.lines:
            return found
    try:
        found = _tried(setting._replace(work=WorkLimit(base)), base, adjusted, old)
    except TooManyTrials:
        found = _unknown("the model has too many numbers to try")
    found = found._replace(lines=frozenset(base.lines))
    family.results.append((old, reached, found))
    return found


@functools.lru_cache(maxsize=64)
def _family(key: Hashable) -> _Family:
    return _Family()


def _tried(
    setting: Setting, base: Trial, adjusted: Model, old: set[float]
) -> OwnResults:
    inputs, written = find_inputs(setting, base), base.probe
    lines = {step.line for step in base.steps if step.line and step.is_changed}
    if adjusted != setting.model:
        setting = setting._replace(model=adjusted, keeps_capacities=False)
        base = Trial(setting)
    if not base.is_held:
        return _unknown("the model fails in a trial run")

    suspects = suspects_in(setting, base, inputs, written, old)
    held = _held(sorted(suspects), suspects, setting, base, inputs.steps + SPARE_STEPS)
    kept = [each for group, _ in held for each in group]
    whole = list(_held(kept, suspects, setting, base, math.inf))
    steering = suspects.keys() - {each for group, _ in whole for each in group}

    _refuse_old_capacity(steering, inputs, setting, base, old)
    draws = {each for each in steering if each.kind != READ}
    lost = ((inputs.outside | draws) & inputs.of_times) - inputs.constants
    if lost:
        return _unknown(f"the times of {min(lost)} cannot be followed")
    if unmoved := lines - {step.line for _, trial in whole for step in trial.moved}:
        file, line = min(unmoved)
        return _unknown(f"the time in line {line} of {file} cannot be followed")
    return _compared(base, whole, _data(inputs, old, base))


def _unknown(cause: str) -> OwnResults:
    return OwnResults(frozenset(), cause)


def _old_capacities(base: Trial, setting: Setting) -> set[float]:
    """Those that the model as written gives to the stations that have a new one."""
    new = {v for name, v in setting.adjustments.items() if name.endswith(CAPACITY)}
    old = {step.asked for step in base.steps if step.is_changed and not step.line}
    return (old | (base.pools - new)) - {math.inf}


def _held(
    group: Sequence[Term],
    changes: Changes,
    setting: Setting,
    base: Trial,
    steps: float,
) -> Iterator[Held]:
    """The parts of a group that can be changed while the simulation is held."""
    if group:
        trial = Trial(
            setting, base, {each: changes[each] for each in group}, steps=steps
        )
        if trial.is_held:
            yield group, trial
            return
    for half in halves(group):
        yield from _held(half, changes, setting, base, steps)


def _refuse_old_capacity(
    steering: Collection[Term],
    inputs: ParameterInputs,
    setting: Setting,
    base: Trial,
    old: set[float],
) -> None:
    """Raise if one of the numbers that steer the simulation is an old capacity."""
    stations = [step for step in base.steps if step.parameter and not step.line]
    is_set = not any(step.is_changed for step in stations)
    names = {each.text for each in inputs.of_capacities if each.kind != LITERAL}
    names |= setting.code.related(old).keys()
    for each in sorted(steering) if old and stations else ():
        is_copy = each.text in names and (setting.code.namespaces or not is_set)
        is_input = each in inputs.of_capacities and not is_set
        if (
            is_copy
            or is_input
            or (each.counts_users and base.probe.values[each] <= old)
        ):
            raise ValueError(
                f"{stations[0].parameter!r} cannot be set, because the simulation also "
                f"goes by that number, as {each}; give the model one constant or "
                "argument for it, and set that"
            )


def _data(inputs: ParameterInputs, old: set[float], base: Trial) -> dict[str, Term]:
    """The outputs that are the data from which an input is read, as it was."""
    reads = inputs.outside | {e for e in inputs.of_capacities if e.text.endswith("]")}
    fields = {re.findall(r"\w+", each.text)[-1]: each for each in sorted(reads)}
    return {
        name: each
        for name, value in base.outputs[0].items()
        if "." in name and (each := fields.get(name.rpartition(".")[2]))
        if each in inputs.of_times or not old.isdisjoint(np.ravel(value).tolist())
    }


def _compared(base: Trial, held: Sequence[Held], data: dict[str, Term]) -> OwnResults:
    moved, suspects = set(data), sorted(set(data.values()))
    for group, trial in held:
        if names := set[str]().union(*map(differing, base.outputs, trial.outputs)):
            moved |= names
            suspects += group
    if not moved:
        return OwnResults()
    places = ", ".join(map(str, suspects[-3:])) + ", and others" * (len(suspects) > 3)
    known = frozenset[str]().union(*base.outputs) - moved
    return OwnResults(
        known, f"each depends on one of {places}, which keep their values"
    )
