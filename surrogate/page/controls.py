"""A space as a page's controls: each is one column of a design, with a list of steps."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from desim.core.dotted import value_at
from desim.core.errors import UnknownName, Unsupported
from desim.core.model import Model
from desim.core.types import Array
from desim.optimize.space.coding import CodedSpace
from desim.optimize.space.space import Space
from desim.optimize.space.variables import (
    Choice,
    Integer,
    Real,
    Subset,
    Variable,
    all_numbers,
)

Settings = NDArray[np.intp]  # each control's step, of shape (designs, controls)

MOST_STEPS = 100  # of a slider
FEW_WHOLE = 12  # a count with no more steps, such as of servers, never skips one
MAX_CONTROLS = 40


@dataclasses.dataclass(frozen=True)
class Control:
    """A slider over numbers, or a list of options.

    Attributes:
        values: What each step shows: a number for a slider, and else text.
        codes: What each step is in the space's row of numbers.
    """

    name: str
    values: list[Any]
    codes: Array

    @property
    def is_slider(self) -> bool:
        """Whether the values are numbers."""
        return not isinstance(self.values[0], str)

    def step_of(self, model: Model) -> int:
        """The step nearest to a model's value; the middle one if it has none."""
        try:
            value = value_at(model, self.name)
        except UnknownName:
            value = None
        if self.is_slider and all_numbers([value]):
            return int(np.abs(np.array(self.values) - value).argmin())
        if _label(value) in self.values:
            return self.values.index(_label(value))
        return (len(self.values) - 1) // 2


def controls_of(space: CodedSpace, most_steps: int = MOST_STEPS) -> list[Control]:
    """One control for each column of a space."""
    if space.width > MAX_CONTROLS:
        raise Unsupported(
            f"a page has at most {MAX_CONTROLS} controls, and this needs {space.width}; "
            "pass a space= that varies fewer parameters"
        )
    found = []
    for name, variable in space.variables.items():
        if isinstance(variable, Real | Integer):
            for i, (low, high) in enumerate(space.coders[name].limits.T):
                steps = _steps(
                    low, high, most_steps, whole=isinstance(variable, Integer)
                )
                label = name if variable.size is None else f"{name}.{i}"
                found.append(Control(label, steps.tolist(), steps))
        elif isinstance(variable, Choice):
            options = variable.options
            numeric = all_numbers(options) and all(map(_is_plain_number, options))
            values = list(map(float if numeric else _label, options))  # type: ignore[arg-type]
            found.append(Control(name, values, np.arange(len(options), dtype=float)))
        elif isinstance(variable, Subset):
            found += [
                Control(f"{name}: {_label(item)}", ["no", "yes"], np.array([0.0, 1.0]))
                for item in variable.items
            ]
        else:
            raise Unsupported(
                f"a page has no control for the permutation {name!r}; make it a Choice "
                "among the orders that matter"
            )
    return found


def designs_at(controls: Sequence[Control], settings: Settings) -> Array:
    """The space's rows of numbers for some settings of the controls."""
    columns = zip(controls, settings.T, strict=True)
    return np.column_stack([control.codes[steps] for control, steps in columns])


def random_settings(
    controls: Sequence[Control], n: int, rng: np.random.Generator
) -> Settings:
    """Random settings, half of them drawn to the ends, where errors are largest."""
    shares = np.where(
        rng.random((n, 1)) < 0.5,
        rng.random((n, len(controls))),
        rng.beta(0.3, 0.3, (n, len(controls))),
    )
    counts = np.array([len(control.values) for control in controls])
    return np.minimum((shares * counts).astype(np.intp), counts - 1)


def trained_space(net: Any) -> Space:
    """The ranges and options that a surrogate was trained on.

    A number counts as whole if both ends of its range are.
    """
    try:
        ranges, choices = net.ranges, net.choices
    except Unsupported:
        raise Unsupported(
            "this surrogate reads each design's graph, so its page needs the models; "
            "pass the desim.Space that it learned"
        ) from None
    variables: dict[str, Variable] = {}
    for name in net.parameters:
        if (name in ranges) == (name in choices):
            raise Unsupported(
                f"{name!r} is neither a number nor one of some names; pass the "
                "desim.Space that the surrogate learned"
            )
        if name in choices:
            variables[name] = Choice(choices[name])
        elif all(float(end).is_integer() for end in ranges[name]):
            variables[name] = Integer(*ranges[name])
        else:  # training came near the ends of its space, which are rounder numbers
            step = _round_step(np.ptp(ranges[name]) / (MOST_STEPS / 1.1))
            variables[name] = Real(
                *_tidy(np.round(np.array(ranges[name]) / step) * step)
            )
    return Space(lambda **values: net.models([values])[0], variables)


def _steps(low: float, high: float, most: int, *, whole: bool) -> Array:
    """Both ends, and up to ``most`` round numbers between them."""
    if low == high:
        return np.array([low])
    step = _round_step((high - low) / (max(most, FEW_WHOLE) if whole else most))
    step = max(step, 1) if whole else step
    between = np.arange(math.ceil(low / step), math.floor(high / step) + 1) * step
    return np.unique(_tidy(np.array([low, *between, high])).clip(low, high))


def _round_step(least: float) -> float:
    """The smallest of 1, 2 or 5 times a power of ten that is at least ``least``."""
    power = 10.0 ** math.floor(math.log10(least))
    return next(k * power for k in (1, 2, 5, 10) if k * power >= least * (1 - 1e-9))


def _tidy(numbers: Array) -> Array:
    """Numbers without the stray last digits of 3 * 0.1."""
    return np.array([float(f"{number:.15g}") for number in numbers]) + 0.0


def _is_plain_number(option: Any) -> bool:
    return not isinstance(option, bool) and math.isfinite(option)


def _label(value: Any) -> str:
    return str(getattr(value, "__name__", value))
