"""What a memoryless model of departures leaves over: cycles of the clock, and whole runs.

That model has one rate for each level of occupancy. Its residuals show cheaply which
periods the networks should be told of, and how each run differs from its fellows.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from desim.core.types import Array
from surrogate.standin.generative.events import Events

MOST_FREQUENCIES = 6
BIN = 4  # departures in a bin of time, on average
FINE = 16  # frequencies that are tried between two that the records can tell apart
SURPRISE = 12.0  # minus the log of the chance that noise shows a peak
SUMMARY = 4  # numbers that describe a run to the encoder


def expected_departures(runs: Sequence[Events], designs: Sequence[int]) -> list[Array]:
    """For each gap of each run, the departures that its design has at that occupancy."""
    levels = [np.ceil(3 * np.log1p(run.counts)).astype(int) for run in runs]
    sums = np.zeros((2, max(designs) + 1, max(map(np.max, levels)) + 1))
    for run, level, design in zip(runs, levels, designs, strict=True):
        np.add.at(sums[0, design], level, run.departs)
        np.add.at(sums[1, design], level, run.gaps)
    rates = sums[0] / np.where(sums[1] > 0, sums[1], np.inf)
    both = zip(runs, levels, designs, strict=True)
    return [rates[design, level] * run.gaps for run, level, design in both]


def run_summaries(runs: Sequence[Events], expected: Sequence[Array]) -> Array:
    """Of shape (runs, SUMMARY), standardised: how fast each was, and how long.

    The first three are the log of actual over expected departures: in all, and while it
    was emptier and fuller than it mostly was.
    """
    rows = []
    for run, own in zip(runs, expected, strict=True):
        fuller = run.counts > np.median(run.counts)
        spans = slice(None), ~fuller, fuller
        ratios = [(run.departs[at].sum() + 1) / (own[at].sum() + 1) for at in spans]
        rows.append(np.log([*ratios, len(own)]))
    table = np.array(rows)
    return (table - table.mean(axis=0)) / (table.std(axis=0) + 0.01)


def frequencies(runs: Sequence[Events], expected: Sequence[Array]) -> list[float]:
    """The frequencies at which all runs' residuals rise and fall together by the clock.

    A drift over a whole run shows as a frequency too low to repeat in it.
    """
    from scipy.ndimage import median_filter

    first, last = min(r.times[0] for r in runs), max(r.times[-1] for r in runs)
    time = sum(run.times[-1] - run.times[0] for run in runs)
    count = sum(int(run.departs.sum()) for run in runs)
    if not time:
        return []
    width = max(BIN * time / count / len(runs) ** 0.5, (last - first) / 100_000)
    edges = first + width * np.arange((last - first) // width + 2)
    residuals = np.zeros(len(edges) - 1)
    for run, own in zip(runs, expected, strict=True):
        ends = run.times + run.gaps
        residuals += np.histogram(ends[run.departs], edges)[0]
        residuals -= np.diff(np.interp(edges, ends, np.cumsum(own), left=0))
    found: list[float] = []
    while len(found) < MOST_FREQUENCIES and len(residuals) > 16:
        size = FINE * len(residuals)
        power = np.abs(np.fft.rfft(residuals - residuals.mean(), size)) ** 2
        noise = median_filter(power[::FINE], 41, mode="reflect").repeat(FINE) / np.log(
            2
        )
        noise = np.maximum(noise[: len(power)], 0.1 * count)
        telling = power > noise * (SURPRISE + np.log(len(residuals)))
        if not telling[FINE // 2 :].any():
            break
        peak = FINE // 2 + int(np.argmax((power * telling)[FINE // 2 :]))
        found.append(peak / (size * width))
        angles = 2 * np.pi * np.outer(edges[1:], found)
        waves = np.hstack([np.sin(angles), np.cos(angles)])
        residuals -= waves @ np.linalg.lstsq(waves, residuals, rcond=None)[0]
    return found
