"""``method="auto"`` against other optimisers of simulations."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import stats

from benchmarks.harness import Figure, benchmark, cached_on_disk
from benchmarks.peers import search as peers

# For each problem: the budget, and the fresh replications that score a design.
PROBLEMS = {
    "CNTNEWS-1": (1000, 2000),
    "EXAMPLE-1": (1000, 200),
    "PARAMESTI-1": (1000, 2000),
    "SSCONT-1": (1000, 400),
    "IRONORECONT-1": (1000, 200),
    "DYNAMNEWS-1": (1000, 300),
    "SAN-1": (1000, 1000),
    "FIXEDSAN-1": (1000, 1000),
    "RMITD-1": (1000, 4000),
    "TABLEALLOCATION-1": (1000, 300),
    peers.STAFFING: (120, 40),
}


def scores(name: str, solver: str, seeds: int) -> np.ndarray:
    """The true value of a solver's answer for each seed; less is better."""
    budget, n = PROBLEMS[name]
    answers = [peers.solve(name, solver, budget, seed) for seed in range(seeds)]
    values = {x: peers.runs(name, x, 0, n).mean() for x in set(answers)}
    return np.array([values[x] for x in answers])


rival_scores = cached_on_disk(scores)


def standing(ours: np.ndarray, theirs: np.ndarray) -> str:
    """Whether we are ahead, tied or behind, by Welch's test at 5%."""
    error = np.sqrt(ours.var(ddof=1) + theirs.var(ddof=1))
    if error > 0:
        summary = [(v.mean(), v.std(ddof=1), len(v)) for v in (ours, theirs)]
        test = stats.ttest_ind_from_stats(*summary[0], *summary[1], equal_var=False)
        if test.pvalue > 0.05:
            return "tied"
    if np.isclose(ours.mean(), theirs.mean(), rtol=1e-9):
        return "tied"
    return "ahead" if ours.mean() < theirs.mean() else "behind"


@benchmark(
    "`auto` against SimOpt's solvers and Optuna",
    needs=["simopt", "optuna", "treat_sim"],
)
def against_peers(quick: bool) -> Iterator[Figure]:
    """Ten of the cheaper problems of simoptlib 1.2.4, unchanged, with 1,000
    replications for each solver, and the staffing of treat-sim (six counts from 1 to 6;
    the mean stay plus 4 minutes a post) with 120. The rivals are ASTRO-DF, Nelder-Mead,
    STRONG, SPSA and random search at their defaults, and Optuna's TPE with 10 common
    replications a trial (3 on treat-sim). Only random search and TPE take the three
    integer problems. All begin at the problem's initial solution. TPE and `auto` need
    finite bounds, so an infinite one becomes the 2.5th or 97.5th percentile of the
    problem's own random solutions. `auto` runs with `confirm=False`, and on treat-sim
    it is told the cost of the posts. Its settings were fixed on other problems.

    Each figure is the mean over 10 seeds of the final design's objective on fresh
    replications, with its standard error, signed so that less is better. `auto` is tied
    with the best rival unless Welch's test tells them apart at 5%.
    """
    names, seeds = (list(PROBLEMS)[:1], 2) if quick else (list(PROBLEMS), 10)
    standings = []
    for name in names:
        ours = scores(name, "auto", seeds)
        theirs = {each: rival_scores(name, each, seeds) for each in peers.rivals(name)}
        rival = min(theirs, key=lambda solver: theirs[solver].mean())
        standings.append(standing(ours, theirs[rival]))
        yield Figure(
            f"{name}, dimension {peers.problem_named(name).dim}",
            f"{_text(ours)}: {standings[-1]}",
            beside=f"{_text(theirs[rival])} ({rival})",
        )
    ahead, tied = standings.count("ahead"), standings.count("tied")
    yield Figure(
        "best, or tied with the best",
        f"{ahead + tied} of {len(names)} ({ahead} ahead, {tied} tied)",
        "three quarters",
        ahead + tied >= 0.75 * len(names),
    )


def _text(values: np.ndarray) -> str:
    return f"{values.mean():.5g} ± {stats.sem(values):.2g}"
