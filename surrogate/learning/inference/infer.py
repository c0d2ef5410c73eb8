"""``surrogate.infer_parameters``: simulate in rounds where the posterior lies.

This is sequential neural likelihood (Papamakarios, Sterratt and Murray, 2019), with a
GGMM as the density. A likelihood does not depend on where its training designs were put,
so each round learns from all the runs so far, with no correction.
"""

from __future__ import annotations

import copy
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from desim.core.errors import (
    DesimWarning,
    SimulationError,
    Unsupported,
    warn,
    whole_number,
)
from desim.core.estimation.statistics import Mean
from desim.core.io.report import Report
from desim.core.limits import checked_size
from desim.core.model import Model
from desim.core.samples import Samples, pooled
from desim.core.streams import derive_seed, resolve_seed
from desim.core.types import Array
from desim.optimize.space.coding import CodedSpace
from desim.optimize.space.space import Space, coded
from desim.running.simulator import Simulator
from surrogate.encoding.parameters import Design
from surrogate.learning.inference.identifiability import diagnosed
from surrogate.learning.inference.likelihood import FREEDOM, Likelihood
from surrogate.learning.inference.observed import ObservedData
from surrogate.learning.inference.particles import tempered
from surrogate.learning.inference.posterior import Posterior, numbers_of
from surrogate.metamodels.data.simulation import training_runs
from surrogate.metamodels.ggmm import GGMM
from surrogate.metamodels.gmm import GMM

MAX_UNKNOWNS = 30
FEWEST_DESIGNS, MOST_DESIGNS, FEWEST_RUNS = 30, 250, 3  # in a round; of a design
FIRST_DESIGNS = 70  # more, with fewer runs each, to miss no region that fits
EPOCHS_FOR_MEANS = 5  # of its distribution, means need only how the outputs go together
PARTICLES, STEERING_PARTICLES = 1_000, 250
STEERING_POWER = 0.4  # runs go to a wider posterior, so that its tails are learned too
MISFIT_CHANCE = 0.001  # that data from the model itself are said not to fit


class MisfitWarning(DesimWarning):
    """No value of the unknown parameters makes the model match the observed data."""


def infer_parameters(
    space: Space,
    observed: Any,
    simulator: Simulator | None = None,
    *,
    budget: int = 1_000,
    rounds: int = 3,
    epochs: int | None = None,
    seed: int | None = None,
) -> Posterior:
    """Find the values of unknown parameters at which a model matches the real system.

    Args:
        space: The unknown parameters. Beforehand, all its designs are equally likely.
        observed: Outputs or statistics mapped to ``(value, standard error)``. An output
            may instead have a list of observations, each like the output of one run,
            such as a day's mean stay. A DataFrame has a column for each output.
        simulator: What runs the model; by default a new ``Simulator``.
        budget: The most replications to run.
        rounds: The first spreads its runs over the space, and each later one puts them
            where the posterior then lies. A small budget gets fewer.
        epochs: Passes of the GGMM's network over the runs.
        seed: Makes the result repeatable.
    """
    rows, data, seed = coded(space), ObservedData.of(observed), resolve_seed(seed)
    budget = checked_size("budget", budget, least=FEWEST_DESIGNS * FEWEST_RUNS)
    rounds = whole_number("rounds", rounds, least=1)
    rounds = min(rounds, budget // (FEWEST_DESIGNS * FEWEST_RUNS))
    if rows.free.sum() > MAX_UNKNOWNS:
        raise ValueError(
            f"the space has {rows.free.sum()} unknown numbers, and the limit is "
            f"{MAX_UNKNOWNS}; fix those that matter least"
        )
    simulator = Simulator() if simulator is None else simulator
    if not isinstance(simulator, Simulator):
        raise TypeError(f"simulator is {simulator!r:.60}; pass a desim.Simulator")
    rng = np.random.default_rng(derive_seed(seed, "inference"))
    prior = _prior(rows, rng)
    runs = budget // rounds
    wanted = max(FEWEST_DESIGNS, 15 * int(rows.free.sum()), runs // 10)
    count = min(wanted, MOST_DESIGNS, runs // FEWEST_RUNS)
    designs, centre = rows.draw(min(max(count, FIRST_DESIGNS), runs // 2), rng), None
    _refuse_paths(simulator, rows.model(designs[0]), data)
    parts: list[Samples] = []
    tried: list[Model] = []
    for turn in range(1, rounds + 1):
        parts.append(_simulated(simulator, rows, designs, runs, data, rng))
        tried += _as_designs(rows, designs)
        is_last = turn == rounds
        samples = pooled(parts)
        net = _fitted(tried, parts, data, is_last, epochs, seed)
        if centre is None and isinstance(net, GGMM):
            rough = Likelihood(net, data, samples, None)
            centre = _drawn(rows, rough, prior[:STEERING_PARTICLES], rng, 1.0)[1]
        likelihood = Likelihood(net, data, samples, centre)
        if not is_last:
            start = prior[:STEERING_PARTICLES]
            found, centre = _drawn(rows, likelihood, start, rng, STEERING_POWER)
            designs = found[rng.permutation(len(found))[:count]]
    designs, _ = _drawn(rows, likelihood, prior, rng, 1.0)
    return _posterior(rows, likelihood, rows.from_unit(prior), designs, samples)


def _prior(rows: CodedSpace, rng: np.random.Generator) -> Array:
    """Points of the unit cube whose designs ``where`` allows."""
    found = np.empty((0, rows.width))
    for _ in range(200):
        points = rng.random((PARTICLES, rows.width))
        found = np.vstack([found, points[rows.allows(rows.from_unit(points))]])
        if len(found) >= PARTICLES:
            return found[:PARTICLES]
    raise ValueError("`where` allows under 0.5% of the space; narrow the ranges to it")


def _simulated(
    simulator: Simulator,
    rows: CodedSpace,
    designs: Array,
    runs: int,
    data: ObservedData,
    rng: np.random.Generator,
) -> Samples:
    counts = runs // len(designs) + (np.arange(len(designs)) < runs % len(designs))
    return training_runs(
        simulator,
        [rows.model(design) for design in designs],
        counts.tolist(),
        seed=rng.integers(2**62, size=len(designs)).tolist(),
        expect=data.outputs,
    )


def _refuse_paths(simulator: Simulator, model: Model, data: ObservedData) -> None:
    """One run shows this, before any of the budget is spent."""
    try:
        with warnings.catch_warnings(action="ignore", category=DesimWarning):
            run = copy.copy(simulator).sample(model, 1, seed=0, expect=data.outputs)
    except SimulationError:  # the first round judges whether too many runs fail
        return
    for name in data.outputs:
        if name in run.outputs and run.table(name).ndim == 3:
            raise Unsupported(
                f"{name!r} is a path, whose values are not independent; let the model "
                "return the figure that you observed as a number, such as their mean"
            )


def _fitted(
    designs: Sequence[Model],
    parts: Sequence[Samples],
    data: ObservedData,
    is_last: bool,
    epochs: int | None,
    seed: int,
) -> Any:
    """A surrogate of all the runs, as a function of the unknown parameters alone."""
    outputs = {
        name: [part.runs(name, i) for part in parts for i in range(len(part.models))]
        for name in data.outputs
    }
    samples = Samples(designs, outputs)
    statistics = [figure.statistic for figure in data.summaries]
    only_means = not data.raw and all(isinstance(each, Mean) for each in statistics)
    epochs = EPOCHS_FOR_MEANS if epochs is None and only_means else epochs
    options: dict[str, Any] = {"structure": "fixed", "epochs": epochs, "seed": seed}
    with warnings.catch_warnings():
        if not is_last:  # the last fit gives the warnings
            warnings.simplefilter("ignore", DesimWarning)
        if is_last or not only_means:
            return GGMM.fit(samples, outputs=data.outputs, **options)
        return GMM.fit(samples, statistics, **options)  # a GGMM's means, found sooner


def _as_designs(rows: CodedSpace, designs: Array) -> list[Model]:
    return [Design(values=dict(rows.params(design))) for design in designs]


def _drawn(
    rows: CodedSpace,
    likelihood: Likelihood,
    start: Array,
    rng: np.random.Generator,
    power: float,
) -> tuple[Array, Model]:
    """Designs from the posterior, and the likeliest of them."""

    def at(points: Array) -> Array:
        designs, values = rows.from_unit(points), np.full(len(points), -np.inf)
        if (allowed := rows.allows(designs)).any():
            values[allowed] = likelihood(_as_designs(rows, designs[allowed]))
        return values

    points, values = tempered(start, at, rng, power=power)
    designs = rows.from_unit(points)
    return designs, _as_designs(rows, designs[[values.argmax()]])[0]


def _posterior(
    rows: CodedSpace,
    likelihood: Likelihood,
    prior: Array,
    designs: Array,
    samples: Samples,
) -> Posterior:
    candidates = _as_designs(rows, designs)
    values, distances = likelihood.misfits(candidates)
    best = int((distances**2).sum(axis=1).argmin())
    if _too_far(distances[best]):
        # Far from the data, the posterior favours designs where the surrogate is unsure.
        designs = np.vstack([designs, prior])
        candidates = _as_designs(rows, designs)
        values, distances = likelihood.misfits(candidates)
        _, observed, errors = zip(*likelihood.data.summaries, strict=True)
        gaps = (values - observed) / np.maximum(errors, 1e-12)
        best = int(np.where(_too_far(distances), (gaps**2).sum(1), np.inf).argmin())
    table = [
        {"figure": str(s), "observed": value, "error": error, "model": float(own)}
        for (s, value, error), own in zip(
            likelihood.data.summaries, values[best], strict=True
        )
    ]
    misfit = _misfit(
        table, distances[best], likelihood.spread_misfits(candidates[best])
    )
    if misfit:
        warn(f"no value of the parameters fits: {misfit}", MisfitWarning)
    before, after = (numbers_of(rows, each) for each in (prior, designs))
    uninformed: list[str] = []
    confounded: list[tuple[str, ...]] = []
    if after and not misfit:
        tables = (np.column_stack(list(each.values())) for each in (before, after))
        uninformed, confounded = diagnosed(list(after), *tables)
    notes = []
    if rough := likelihood.limited_by_runs(candidates[best]):
        notes.append(
            f"The runs are less precise than the data for: {', '.join(map(str, rough))}. "
            "A larger budget narrows the intervals, unless the model was itself fitted."
        )
    title = "The observed figures, and the model's at the best fit"
    figures = Report(title, table, notes)
    nearest = dict(rows.params(designs[best]))
    return Posterior(
        misfit, nearest, uninformed, confounded, figures, samples, rows, designs
    )


def _too_far(distances: Array) -> Any:
    """Whether figures are further off than chance allows; they are the last axis."""
    mean_square = np.mean(distances**2, axis=-1)
    return special.fdtrc(distances.shape[-1], FREEDOM, mean_square) < MISFIT_CHANCE


def _misfit(
    table: list[dict[str, Any]], distances: Array, spreads: dict[str, float]
) -> str | None:
    """Why even the best design is further from the data than chance allows, if it is."""
    remedy = "Widen the ranges, let more parameters be unknown, or mend the model"
    if _too_far(distances):
        worst = int(np.abs(distances).argmax())
        row = table[worst]
        return (
            f"at the best fit the {row['figure']} is {row['model']:.4g}, and "
            f"{row['observed']:.4g} was observed, {abs(distances[worst]):.0f} standard "
            f"errors away. {remedy}"
        )
    for name, distance in spreads.items():
        if special.ndtr(-abs(distance)) < MISFIT_CHANCE / 2:
            more = "more" if distance > 0 else "less"
            return (
                f"the observations of {name!r} vary far {more} than its runs. {remedy}"
            )
    return None
