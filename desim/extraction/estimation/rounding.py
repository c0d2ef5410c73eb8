"""Estimates as the round numbers that a model's author most likely wrote."""

from __future__ import annotations

import math

NEAR = 2.0  # standard errors, within which a round number is accepted
APART = 10.0  # standard errors, by which round numbers must differ to be told apart


def rounded(value: float, error: float, *, or_reciprocal: bool = False) -> float:
    """The roundest number that an estimate with this standard error points to.

    Few round numbers are that near by chance. With none, it drops the digits that are
    noise. ``or_reciprocal`` also tries one over a round number, as for a rate.

    >>> rounded(8.97, 0.04), rounded(8.6312345, 0.04)
    (9.0, 8.631)
    >>> rounded(0.2853, 0.001, or_reciprocal=True)
    0.285714
    """
    if not (value > 0 and error > 0):
        return float(f"{value:.12g}")
    for digits in (1, 2, 3):
        if (near := _snapped(value, error, digits)) is not None:
            return near
        if or_reciprocal and (near := _snapped(1 / value, error / value**2, digits)):
            return float(f"{1 / near:.6g}")
    return significant(value, error)


def significant(value: float, error: float) -> float:
    """A positive estimate without the digits that are noise."""
    return float(round(value, 1 - math.floor(math.log10(min(error, value)))))


def _snapped(value: float, error: float, digits: int) -> float | None:
    """The near number with so many digits, or with one more that is a 5."""
    step = 10.0 ** (math.floor(math.log10(value)) + 1 - digits)
    for spacing in (step, step / 2):
        near = round(value / spacing) * spacing
        if spacing >= APART * error and abs(near - value) <= NEAR * error:
            return float(f"{near:.12g}")
    return None
