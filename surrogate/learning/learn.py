"""``surrogate.learn``: choose designs from a space, simulate them, and train."""

from __future__ import annotations

import collections
import dataclasses
import math
import warnings
from collections.abc import Sequence
from typing import Any

from desim.core.errors import (
    DesimWarning,
    SimulationError,
    unknown_name,
    warn,
    whole_number,
)
from desim.core.limits import checked_size
from desim.core.samples import Samples
from desim.core.streams import resolve_seed
from desim.optimize.space.space import Space
from desim.running.simulator import Simulator
from surrogate.encoding.pilots import shared_pilots
from surrogate.learning.distillation.traced_plan import TracedPlan
from surrogate.learning.distillation.training import through_network
from surrogate.learning.sampling_plans import (
    MIN_DESIGNS,
    MIN_RUNS,
    Active,
    Grouped,
    HiLo,
    SpaceFilling,
)
from surrogate.metamodels.data.dataset import MIN_MODELS, chosen_outputs
from surrogate.metamodels.fit import fit
from surrogate.metamodels.gmm import GMM
from surrogate.nn.training import checked_device

PLANS = {
    "space-filling": SpaceFilling,
    "active": Active,
    "hilo": HiLo,
    "grouped": Grouped,
}
MIN_BUDGET = 150


class AccuracyWarning(DesimWarning):
    """The budget ended before a surrogate reached the accuracy that was asked for."""


@shared_pilots()
def learn(
    space: Space,
    simulator: Simulator | None = None,
    *,
    budget: int,
    accuracy: float | None = None,
    method: str = "grouped",
    outputs: Sequence[str] | None = None,
    structure: str = "auto",
    controls: Sequence[str] = (),
    extract: bool = True,
    epochs: int | None = None,
    seed: int | None = None,
    device: str = "cpu",
) -> Any:
    """Pick designs from a space, simulate them, and train a surrogate.

    Args:
        space: The designs that the surrogate is to answer for.
        simulator: What runs them; by default a new ``Simulator``.
        budget: The most replications to run. Pilot runs for graphs are extra.
        accuracy: Stop once, for every output's mean, the median 95% half-width is
            at most this share of a typical value. By default spend the whole budget.
        method: ``"grouped"`` lets each three designs share their random numbers, which
            often saves half of the runs; where the structure varies it is the same
            as ``"space-filling"``. Or ``"hilo"`` or ``"active"``.
        extract: Whether to try to extract a network from traces of the runs, as
            ``desim.extract`` does, and to learn from many runs of that too. It applies
            to the default method with no ``accuracy``.

    The other options are those of ``surrogate.fit``, and so is the result.
    """
    if not isinstance(space, Space):
        raise TypeError(f"learn takes a desim.Space first, not {space!r:.60}")
    if method not in PLANS:
        raise unknown_name("method", method, PLANS)
    if accuracy is not None and not accuracy > 0:
        raise ValueError(f"accuracy is {accuracy}; pass a share such as 0.05")
    if space.count < MIN_MODELS:
        raise ValueError(
            f"the space has only {space.count} designs; simulate them all instead"
        )
    checked_device(device)
    controls = [controls] if isinstance(controls, str) else controls
    # With an accuracy to stop at, a vast budget only means that there is no limit.
    check = checked_size if accuracy is None else whole_number
    budget, seed = check("budget", budget, least=MIN_BUDGET), resolve_seed(seed)
    simulator = Simulator() if simulator is None else simulator
    if not isinstance(simulator, Simulator):
        raise TypeError(f"simulator is {simulator!r:.60}; pass a desim.Simulator")
    before = simulator.simulated
    if extract and method == "grouped" and accuracy is None:
        plan: SpaceFilling = TracedPlan(
            space, simulator, structure, seed, wanted=outputs
        )
    else:
        plan = PLANS[method](space, simulator, structure, seed)
    options: dict[str, Any] = {
        "structure": "varying" if plan.encoder is None else structure,
        "epochs": epochs,
        "seed": seed,
        "device": device,
    }
    means, spent = None, 0
    for total in _totals(budget, accuracy is not None, method == "active"):
        plan.spend(total - spent, means)
        spent, samples = total, plan.samples
        if outputs is None:
            _refuse_many_failures(samples)
        outputs = chosen_outputs(samples, outputs, among=plan.outputs)
        if total == budget:
            break
        # The last fit gives the warnings.
        with warnings.catch_warnings(action="ignore", category=DesimWarning):
            means = GMM.fit(
                samples, outputs, controls=plan.controls(controls), **options
            )
        if accuracy is not None and _reached(means) <= accuracy:
            break
    net, notes = None, list[str]()
    if isinstance(plan, TracedPlan):
        net, notes = through_network(plan, {"outputs": outputs, **options})
    if net is None:
        net = fit(samples, outputs=outputs, controls=plan.controls(controls), **options)
    reached, runs = _reached(net), simulator.simulated - before
    note = f"Learned from {runs:,} new runs of {len(samples.models)} designs ({plan.name})."
    net.report = dataclasses.replace(
        net.report, notes=[*net.report.notes, *notes, note]
    )
    if accuracy is not None and reached > accuracy and spent == budget:
        warn(
            f"after {budget:,} runs the intervals are within {reached:.1%}, not the "
            f"{accuracy:.1%} asked for; raise the budget, or name fewer outputs",
            AccuracyWarning,
        )
    return net


def _refuse_many_failures(samples: Samples) -> None:
    failed, runs = len(samples.failures), samples.counts.sum()
    broken = collections.Counter(failure.index for failure in samples.failures)
    lost = sum(count == samples.counts[i] for i, count in broken.items())
    if lost > 0.1 * len(samples.models):
        raise SimulationError(
            f"{failed:,} of {runs:,} runs failed, and {lost} designs gave no result; "
            "rule them out with Space(where=...), or name outputs=[...] to learn from "
            f"the others. The first: {samples.failures[0]}"
        )


def _totals(budget: int, may_stop: bool, adapts: bool) -> list[int]:
    """The runs made by the end of each round."""
    first = MIN_DESIGNS * MIN_RUNS
    if may_stop:
        rounds = max(0, math.floor(math.log2(budget / (2 * MIN_BUDGET))))
        return [budget >> k for k in range(rounds, -1, -1)]
    if adapts and budget >= 3 * first:
        return [budget // 3, 2 * budget // 3, budget]
    return [budget]


def _reached(net: Any) -> float:
    """The worst of the outputs' relative half-widths."""
    sizes = zip(net.report["half-width"], net.report["typical"], strict=True)
    return max(
        half / abs(typical) if typical else math.inf if half else 0.0
        for half, typical in sizes
    )
