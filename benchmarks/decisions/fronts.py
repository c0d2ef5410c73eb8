"""``desim.pareto`` against true fronts, and against other searches for them."""

from __future__ import annotations

import warnings
from collections.abc import Iterator

import numpy as np

import desim
from benchmarks.cases.fronts import CASE_NAMED, CASES, Case
from benchmarks.decisions.search_peers import standing
from benchmarks.harness import Figure, benchmark, cached_on_disk
from benchmarks.peers import fronts as peers

BUDGET, SMALL_BUDGET = 2_000, 400
SEEDS, BOTORCH_SEEDS = 5, 2


def _front(case: Case, budget: int | None, seed: int) -> desim.optimize.Front:
    with warnings.catch_warnings(action="ignore", category=desim.DesimWarning):
        return desim.pareto(
            case.objectives,
            case.space,
            desim.Simulator(workers=1),
            cost=case.cost,
            constraints=[desim.Mean(k) <= bound for k, bound in case.bounds.items()],
            budget=budget,
            seed=seed,
        )


@cached_on_disk
def _peer_shares(name: str, peer: str, n: int, seeds: int) -> np.ndarray:
    """A peer's share of the hypervolume for each seed, with ``n`` runs a design."""
    case, search = CASE_NAMED[name], getattr(peers, peer)
    with warnings.catch_warnings(action="ignore", category=desim.DesimWarning):
        found = [search(case, SMALL_BUDGET, n, seed) for seed in range(seeds)]
    return np.array([case.share(each) for each in found])


@benchmark("Fronts, against the true ones")
def hypervolume(quick: bool) -> Iterator[Figure]:
    """Each case has few enough designs to know them all: exactly for the project, and
    else from 1,000 runs of each. The figure is the true hypervolume of the designs that
    `pareto` returns, as a share of the true front's, with the reference point a tenth
    of the front's range beyond its worst values. A design that truly breaks a
    constraint counts for nothing. It is the mean of 5 seeds, with 2,000 runs,
    confirmation included. In the last case two designs of the true front lie within 4%
    of the bound, and no 2,000 runs can show that they meet it; so that case is also
    measured with the default budget for its compiled model.
    """
    held, infeasible = [], []
    sizes = [(case, BUDGET) for case in CASES] + [(CASES[-1], None)]
    for case, budget in sizes[:-1:4] if quick else sizes:
        fronts = [_front(case, budget, seed) for seed in range(1 if quick else SEEDS)]
        shares = np.array([case.share(front.params) for front in fronts])
        for front in fronts:
            truth = case.truth[[case.designs.index(each) for each in front.params]]
            limits = list(case.bounds.values())
            infeasible += list((truth[:, len(case.objectives) :] > limits).ravel())
            for name, true in zip(case.objectives, truth.T, strict=False):
                low, high = (front.designs[f"{name} {end}"] for end in ("low", "high"))
                # Past this, the truth's own noise is as large as the interval.
                held += list((low <= true) & (true <= high)) if budget else []
        yield Figure(
            f"{case.name}; {len(case.designs):,} designs"
            + ("" if budget else f", with {fronts[0].replications:,} runs"),
            f"{shares.mean():.1%} (least {shares.min():.1%})",
            "≥ 98%",
            shares.mean() >= 0.98,
        )
    yield Figure(
        "95% intervals of the fronts that hold the truth",
        f"{np.mean(held):.1%} of {len(held):,}",
        "≥ 93%",
        np.mean(held) >= 0.93,
    )
    yield Figure(
        "designs of a front that truly break a constraint",
        f"{sum(infeasible)} of {len(infeasible)}",
    )


@benchmark("`pareto` against NSGA-II and BoTorch", needs=["optuna", "botorch"])
def against_peers(quick: bool) -> Iterator[Figure]:
    """The same cases and measure, with 400 runs for each search. `pareto` spends 40 to
    60% of them on confirming; the peers spend all on searching, prove no constraint, and
    return as many designs as they like. They are told the cost, and give every design
    the same random numbers. Optuna's NSGA-II has a population of 20, and the better of
    2 and 5 runs a design; its figure and ours are means of 5 seeds. BoTorch 0.18 has
    qLogNEHVI with 16 draws, for 50 designs of 8 runs in 7 batches, and answers with the
    front of its posterior mean over all designs; its figure is the mean of 2 seeds. A
    tie is a difference that Welch's test does not find at 5%.
    """
    seeds, behind = 2 if quick else SEEDS, []
    for case in CASES[:1] if quick else CASES:
        ours = [case.share(_front(case, SMALL_BUDGET, s).params) for s in range(seeds)]
        tries = [_peer_shares(case.name, "nsga2", n, seeds) for n in (2, 5)]
        theirs = {
            "NSGA-II": max(tries, key=np.mean),
            "BoTorch": _peer_shares(case.name, "botorch", 8, BOTORCH_SEEDS),
        }
        standings = {k: standing(-np.array(ours), -v) for k, v in theirs.items()}
        behind.append("behind" in standings.values())
        yield Figure(
            case.name,
            f"{np.mean(ours):.1%}",
            "not behind",
            not behind[-1],
            "; ".join(
                f"{k} {v.mean():.1%} ({standings[k]})" for k, v in theirs.items()
            ),
        )
    count = f"{sum(behind)} of {len(behind)}"
    yield Figure("cases in which it is behind a peer", count, "none", not any(behind))
