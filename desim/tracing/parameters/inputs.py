"""The numbers in a model that give a station its capacity, or a timeout its length."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from desim.tracing.parameters.probe import READ, NumberProbe, Term
from desim.tracing.parameters.trials import Setting, Trial

SPARE_STEPS = 100  # of a short trial, after the last line that a factor changes


class ParameterInputs(NamedTuple):
    """The expressions that move what the parameters change.

    Attributes:
        constants: Those of them that have one value at the start of the run.
        outside: Those that are read, and that no literal or call in the run gives.
        early: All the expressions that a short trial meets, inputs or not.
        steps: How long a trial must be, to meet all that is changed.
    """

    of_times: set[Term]
    of_capacities: set[Term]
    constants: set[Term]
    outside: set[Term]
    early: set[Term]
    steps: int


def find_inputs(setting: Setting, base: Trial) -> ParameterInputs:
    """Change groups of expressions in short trials, and halve those that matter."""
    firsts = {
        (step.parameter, step.line): place + 1 + SPARE_STEPS * bool(step.line)
        for place, step in reversed(list(enumerate(base.steps)))
        if step.is_changed
    }
    steps = max(firsts.values(), default=0)
    start = Trial(setting, steps=steps).probe if steps else NumberProbe({})
    found = ParameterInputs(set(), set(), set(), set(), set(start.values), steps)

    def search(group: Sequence[Term]) -> None:
        trial = Trial(
            setting, base, dict.fromkeys(group), steps=steps, until_moved=True
        )
        # One that varies, and only shifts the draws, is a count and no part of a time.
        is_part = trial.is_held or len(start.values[group[0]]) == 1
        if len(group) == 1 and trial.moved and is_part:
            (found.of_times if trial.moved[0].line else found.of_capacities).update(
                group
            )
        elif trial.moved or not trial.is_held:
            for half in halves(group):
                search(half)

    # The clock follows a factor, and a list is tried where it is made.
    group = [e for e in start.values if not e.text.endswith(".now")]
    if group := [e for e in group if e.kind != READ or e not in start.tables]:
        search(sorted(group))
    inputs = found.of_times | found.of_capacities
    found.constants.update(e for e in inputs if len(start.values[e]) == 1)
    found.outside.update(
        e for e in inputs if e.kind == READ and not _is_serial(start.values[e])
    )
    for source in sorted(e for e in inputs if e.kind != READ):
        if found.outside:
            values = Trial(setting, base, {source: None}, steps=steps).probe.values
            found.outside.difference_update(
                e for e in inputs & values.keys() if not values[e] <= start.values[e]
            )
    return found


def _is_serial(values: set[float]) -> bool:
    """Whether they count from 0 or 1, as the numbers of machines do."""
    return len(values) > 1 and values - {0} == set(range(1, len(values - {0}) + 1))


def halves(group: Sequence[Term]) -> Iterator[Sequence[Term]]:
    """The two halves of a group of several; none of one."""
    if middle := len(group) // 2:
        yield from (group[:middle], group[middle:])
