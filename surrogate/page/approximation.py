"""Put a surrogate's answers in a form that a page can hold, and check it.

Few designs are all listed, which is exact. More are interpolated, and the result is
checked on designs that it has not seen. If it fails the check, the sliders get fewer
steps until every design can be listed.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Sequence

import numpy as np

from desim.core.errors import Unsupported
from desim.core.types import Array
from surrogate.page.boundary import Boundary, find_boundary
from surrogate.page.controls import MOST_STEPS, Control, controls_of, random_settings
from surrogate.page.interpolation import Interpolant, column_units, unit_coordinates
from surrogate.page.readings import Reader, Readings

# Of a half-width. The rest of the promised tenth is for rounding the printed digits.
TOLERANCE = 0.07
FEW_DESIGNS = 3_000  # are listed without a try at interpolating
MOST_LISTED = 30_000
MOST_TRACED = 500  # where each answer begins with a pilot run
FIRST_CENTRES, MOST_CENTRES = 400, 3_500
CHECKED = 2_000  # new designs, in each check
COARSER = (50, 20, 12, 8, 5, 4, 3, 2)  # steps of a slider


@dataclasses.dataclass(frozen=True)
class PageAnswers:
    """The answers for every setting of some controls.

    Attributes:
        readings: All the settings in order, with the last control the fastest to
            change; or, with ``numbers``, those that were checked.
        numbers: Interpolates the readings, unless they are complete.
        boundary: With ``numbers``, tells which designs are outside.
        whole: The columns that are whole numbers.
    """

    controls: list[Control]
    readings: Readings
    numbers: Interpolant | None = None
    boundary: Boundary | None = None
    whole: Sequence[int] = ()


def approximate(reader: Reader, *, traced: bool) -> PageAnswers:
    """The answers for the reader's space, exact or within the tolerance."""
    controls = controls_of(reader.space)
    lists = traced or _count(controls) <= FEW_DESIGNS
    if not lists and (found := _interpolated(reader, controls)):
        return found
    most = MOST_TRACED if traced else MOST_LISTED
    for steps in (MOST_STEPS, *COARSER):
        controls = controls_of(reader.space, steps)
        if _count(controls) <= most:
            every = itertools.product(*(range(len(c.values)) for c in controls))
            readings = reader.read(controls, np.array(list(every)))
            _require_answers(readings)
            return PageAnswers(controls, readings)
    why = (
        "each needs a pilot run" if traced else "its answers do not interpolate closely"
    )
    raise Unsupported(
        f"a page cannot hold this surrogate to a tenth of its half-width: {why}, and "
        f"{len(controls)} controls make over {most:,} designs. Pass a space= that "
        "varies fewer parameters, or has narrower ranges"
    )


def _count(controls: Sequence[Control]) -> int:
    return math.prod(len(control.values) for control in controls)


def _require_answers(readings: Readings) -> None:
    if readings.outside.all():
        raise ValueError(
            "every design of the page is outside what the surrogate was trained on; "
            "net.doubts(models) says why"
        )
    if not np.isfinite(readings.half_widths).any():
        raise ValueError(
            "the surrogate's intervals are unbounded, so a page would have nothing to "
            "show; train it on more designs"
        )


def _interpolated(reader: Reader, controls: list[Control]) -> PageAnswers | None:
    """Add centres where the error is largest, until new designs pass; None if never."""
    rng = np.random.default_rng(0)
    known = _distinct(reader.read(controls, random_settings(controls, CHECKED, rng)))
    _require_answers(known)
    inside = known[~known.outside]
    if len(inside.settings) < 50 or not np.isfinite(inside.numbers).all():
        return None
    # The quantile of a count jumps, so no smooth curve comes nearer than 1 everywhere.
    whole = reader.is_quantile & (inside.numbers % 1 == 0).all(axis=0)
    units = column_units(inside.numbers, inside.half_widths)
    coordinates = _coordinates(reader, controls, inside, units, whole, rng)
    centres = np.arange(len(inside.settings))[:FIRST_CENTRES]
    while len(centres) <= MOST_CENTRES and np.isfinite(inside.numbers).all():
        chosen = inside[centres]
        fit = Interpolant.through(coordinates, chosen.settings, chosen.numbers, units)
        errors = _errors(fit, inside, whole)
        if errors.max() <= 1:  # what guided the fit cannot check it, so draw more
            fresh = reader.read(controls, random_settings(controls, CHECKED, rng))
            known = _distinct(known + fresh)
            inside = known[~known.outside]
            errors = _errors(fit, inside, whole)
            if errors.max() <= 1:
                boundary = find_boundary(reader, controls, known, rng)
                if boundary is None:
                    return None
                columns = np.flatnonzero(whole).tolist()
                return PageAnswers(controls, known, fit, boundary, columns)
        errors[centres] = 0
        worst = np.argsort(-errors)[: min((errors > 0.4).sum(), len(centres) // 2)]
        if not len(worst):  # even the centres are missed
            break
        centres = np.append(centres, worst)
    return None


def _distinct(readings: Readings) -> Readings:
    """The readings without repeats, in their order."""
    return readings[np.sort(np.unique(readings.settings, axis=0, return_index=True)[1])]


def _errors(fit: Interpolant, readings: Readings, whole: Array) -> Array:
    """Each design's largest error, as a share of what is tolerated."""
    found, numbers = fit(readings.settings), readings.numbers
    gaps = np.abs(np.where(whole, np.round(found), found) - numbers)
    allowed = TOLERANCE * readings.half_widths + 1e-6 * (np.abs(numbers) + fit.units)
    return np.nan_to_num(gaps / (allowed + whole), nan=np.inf).max(axis=1)


def _coordinates(
    reader: Reader,
    controls: list[Control],
    inside: Readings,
    units: Array,
    whole: Array,
    rng: np.random.Generator,
) -> list[Array]:
    """Each control's coordinates, stretched by how much it moves the answers."""
    base, effects = inside[:40], []
    for j in range(len(controls)):
        settings = base.settings.copy()
        settings[:, j] = random_settings(controls, len(settings), rng)[:, j]
        change = np.abs(reader.read(controls, settings).numbers - base.numbers)
        change /= base.half_widths + 1e-6 * units
        effects.append(np.nan_to_num(change, posinf=0.0).max(axis=1).mean())
    stretch = (np.array(effects) / (max(effects) or 1.0)).clip(min=1e-3) ** 0.35
    centres, others = inside[:FIRST_CENTRES], inside[-500:]

    def scaled(factor: float) -> list[Array]:
        pairs = zip(controls, stretch, strict=True)
        return [factor * each * unit_coordinates(control) for control, each in pairs]

    def error(coordinates: list[Array]) -> float:
        fit = Interpolant.through(coordinates, centres.settings, centres.numbers, units)
        return float(np.quantile(_errors(fit, others, whole), 0.9))

    return min(map(scaled, (0.3, 1.0, 3.0)), key=error)
