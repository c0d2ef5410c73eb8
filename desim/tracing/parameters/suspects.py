"""The numbers in a model that keep their values, though a capacity or a time has changed."""

from __future__ import annotations

import math
import numbers
from collections.abc import Collection, Set

from desim.tracing.parameters.adjustments import CAPACITY
from desim.tracing.parameters.inputs import (
    SPARE_STEPS,
    ParameterInputs,
)
from desim.tracing.parameters.probe import (
    FEW,
    LITERAL,
    READ,
    SHORTER,
    Changes,
    NumberProbe,
    Term,
)
from desim.tracing.parameters.trials import (
    MOST_REPLICATIONS,
    Setting,
    Trial,
)

CHEAP_WORK = 400_000  # of a base, to try each number in a whole run


def suspects_in(
    setting: Setting,
    base: Trial,
    inputs: ParameterInputs,
    written: NumberProbe,
    old: set[float],
) -> Changes:
    """How to change the inputs, and each number that equals one or an ``old`` capacity.

    ``written`` has the values from before any capacity was set in the model's code.
    """
    constants = inputs.of_times & inputs.constants
    values = _values(constants, written) | old
    values.update(setting.code.related(values).values())
    # One that comes from outside the run may also be used as an item of a table.
    loose = _values(constants & inputs.outside, written)
    loose |= old if inputs.of_capacities & inputs.outside else set()
    found = _equal_to(values, loose, base.probe)
    for each in _equal_by_chance(found.keys(), inputs, setting, base):
        del found[each]
    sources = (inputs.of_times | inputs.of_capacities) & base.probe.values.keys()
    found |= {each: None for each in sources if each.kind != READ}
    sizes = {each.text for each in inputs.of_capacities}
    lists = (each for each in base.probe.collections if f"len({each.text})" in sizes)
    return found | dict.fromkeys(lists, SHORTER)


def _values(expressions: Collection[Term], probe: NumberProbe) -> set[float]:
    """Those that they have in the whole run, as in each of its scenarios."""
    values = (probe.values[e] - {0, 0 if e.is_quantity else 1} for e in expressions)
    return set[float]().union(*(each for each in values if len(each) <= FEW))


def _equal_to(
    values: set[float], loose: set[float], probe: NumberProbe
) -> dict[Term, Collection[float] | None]:
    """The expressions that give only these values, or a ``loose`` one among a few."""
    found: dict[Term, Collection[float] | None] = {}
    whole = {value for value in values if isinstance(value, numbers.Integral)}
    for each, given in probe.values.items():
        if len(given) > FEW or not (each.is_quantity or each.counts_users):
            continue
        is_float = not any(isinstance(value, numbers.Integral) for value in given)
        if each.kind != LITERAL and is_float and given <= whole:
            continue  # a share of 1.0 is no copy of a capacity of 1
        if given & loose or (given <= values and each not in probe.tables):
            found[each] = given & values
    return found


def _equal_by_chance(
    equal: Set[Term], inputs: ParameterInputs, setting: Setting, base: Trial
) -> set[Term]:
    """Those that give another station's capacity or another time, or that the seed moves."""
    ours, values = inputs.of_times | inputs.of_capacities, base.probe.values
    steps = math.inf if base.work < CHEAP_WORK else inputs.steps + SPARE_STEPS
    trials = (
        (each, Trial(setting, base, {each: None}, steps=steps)) for each in equal - ours
    )
    found = {
        each for each, trial in trials if trial.has_moved_others and not trial.moved
    }
    names = {each.text for each in found if each.kind == READ} - {e.text for e in ours}
    if literals := [each for each in found if each.kind == LITERAL]:
        copies = Trial(setting, base, dict.fromkeys(literals)).probe.values
        found |= {e for e in equal & copies.keys() if copies[e].isdisjoint(values[e])}
    found |= {each for each in equal if each.text in names}
    new = {step.given for step in base.steps if step.parameter and not step.line}
    found |= {e for e in equal if e.text.endswith(CAPACITY) and values[e] <= new}
    if results := {e for e in equal - found - inputs.early if e.kind != LITERAL}:
        other = Trial(setting, first=MOST_REPLICATIONS).probe.values
        found |= {
            each for each in results if other.get(each, values[each]) != values[each]
        }
    return found - ours
