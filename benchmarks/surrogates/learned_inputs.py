"""Learned input models, on known processes and on real arrivals."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import wasserstein_distance

from benchmarks.cases import inputs as cases
from benchmarks.harness import Figure, benchmark, cpu_timed, public_data
from benchmarks.surrogates.path_distances import NAMES, Paths, ratios
from surrogate import NIM

WEEK = 168
Process = Callable[..., Paths]


def _learned(process: Process, quick: bool, **options: Any) -> NIM:
    data = process(np.random.default_rng(11), 1000)
    data = data.ravel() if options.get("independent") else data
    return NIM.fit(data, seed=11, epochs=4 if quick else None, **options)


@benchmark("NIM on the tutorial's cases")
def tutorial_cases(quick: bool) -> Iterator[Figure]:
    """Each NIM learns from 1,000 paths of 100 values. Then 1,000 generated paths are
    set against 1,000 fresh true ones, and the distance is divided by that between two
    true samples, each averaged over 20 pairs. The distances are those of the D-GGMM's
    benchmark. The Poisson process has the rate sin(πt/8)/2 + 3/2; NIM is told that the
    values are gaps, but not the period. Haas (2024) gives no other parameters, so those
    in `benchmarks/cases/inputs.py` are ours. The queue has one server at a mean load of
    0.9, and both its arrivals and its gamma service times are learned.
    """
    rng, pairs = np.random.default_rng(12), 3 if quick else 20
    nims, seconds = {}, []
    for name, process, options in (
        ("Sinusoidal Poisson process", cases.poisson_gaps, {"arrivals": True}),
        ("ARMA(3,3)", cases.arma, {}),
        ("Gamma-uniform mixture", cases.gamma_uniform, {"independent": True}),
        ("", cases.services, {"independent": True}),
    ):
        nim, took = cpu_timed(functools.partial(_learned, process, quick, **options))
        nims[process] = functools.partial(nim.sample, rng, (1000, 100))
        seconds.append(took)
        if name:
            found = ratios(nims[process], functools.partial(process, rng, 1000), pairs)
            yield Figure(
                f"{name}: {', '.join(NAMES)}",
                ", ".join(f"{ratio:.2f}" for ratio in found),
                "each ≤ 2",
                bool(found.max() <= 2),
            )

    def true_waits() -> Paths:
        gaps, service = cases.poisson_gaps(rng, 1000), cases.services(rng, 1000)
        return cases.waits(gaps, service)[:, 59]

    def learned_waits() -> Paths:
        return cases.waits(nims[cases.poisson_gaps](), nims[cases.services]())[:, 59]

    found, floor = (
        np.mean([wasserstein_distance(waits(), true_waits()) for _ in range(pairs)])
        for waits in (learned_waits, true_waits)
    )
    ratio = float(found / floor)
    yield Figure("60th waiting time: Wasserstein", f"{ratio:.2f}", "≤ 2", ratio <= 2)
    yield Figure(
        "Longest training, on one core",
        f"{max(seconds):.0f} s",
        "≤ 180 s",
        max(seconds) <= 180,
        "paper: 10 to 20 minutes, with a GPU",
    )


@benchmark("Emergency arrivals")
def emergency(quick: bool) -> Iterator[Figure]:
    """Hourly arrivals at an emergency department (Rostami-Tabar and co-authors). NIM
    learns from the first three quarters, with periods of 24 and 168 hours, and is
    scored on the last quarter by 200 draws of each hour. A day-ahead forecast is made
    every 24 hours from the four weeks before; the free run sees none of the last
    quarter. The Poisson model has a rate for each hour of the week. An interval runs
    from the 0.05 to the 0.95 quantile, with both ends included.
    """
    counts = pd.read_csv(public_data("emergency-arrivals.csv")).n_attendance.to_numpy()
    split, rng, past = len(counts) * 3 // 4, np.random.default_rng(0), 4 * WEEK
    later = counts[split : split + 1000 if quick else None]
    nim = NIM.fit(
        counts[:split], period=(24, WEEK), seed=0, epochs=5 if quick else None
    )
    days = range(split, split + len(later), 24)
    hour = np.arange(len(counts) + 24) % WEEK

    def poisson(seen: slice, hours: slice) -> Paths:
        rates = np.bincount(hour[seen], counts[seen]) / np.bincount(hour[seen])
        return rng.poisson(rates[hour[hours]], (200, len(hour[hours])))

    def ahead(day: int) -> Paths:
        known = nim.given(history=counts[day - past : day], start=day - past)
        return known.sample(rng, (200, 24))

    fixed = _scores(poisson(slice(split), slice(split, len(counts))), later)
    recent = [
        poisson(slice(day - 13 * WEEK, day), slice(day, day + 24)) for day in days
    ]
    rolling = _scores(np.hstack(recent), later)
    free = nim.given(history=counts[:split]).sample(rng, (200, len(later)))
    for what, draws, more in (
        (
            "Day ahead",
            np.hstack([ahead(day) for day in days]),
            f"; refitted daily to 13 weeks: {rolling[0]:.3f}",
        ),
        ("Free run", free, ""),
    ):
        crps, covered = _scores(draws, later)
        beside = f"Poisson: {fixed[0]:.3f}{more}"
        yield Figure(
            f"{what}: CRPS", f"{crps:.3f}", "< Poisson", crps < fixed[0], beside
        )
        yield Figure(
            f"{what}: 90% intervals cover",
            f"{covered:.1%}",
            "87% to 93%",
            0.87 <= covered <= 0.93,
            f"Poisson: {fixed[1]:.1%}",
        )


def _scores(draws: Paths, seen: Paths) -> tuple[float, float]:
    """The unbiased CRPS of draws of shape (n, hours), and their intervals' coverage."""
    draws, n = np.sort(draws[:, : len(seen)], axis=0), len(draws)
    half_spread = (2 * np.arange(n) - n + 1) @ draws / (n * (n - 1))
    low, high = np.quantile(draws, [0.05, 0.95], axis=0, method="inverted_cdf")
    covered = (low <= seen) & (seen <= high)
    crps = np.abs(draws - seen).mean() - half_spread.mean()
    return float(crps), float(covered.mean())
