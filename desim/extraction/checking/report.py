"""The report of an extracted network."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

from desim.core.estimation.intervals import normal_quantile
from desim.core.io.report import Report
from desim.extraction.checking.comparison import TOLERANCE, Discrepancy, NetworkCheck
from desim.extraction.estimation.building import Candidate


def check_report(
    check: NetworkCheck,
    candidate: Candidate,
    runs_of_data: float | None = None,
    more_notes: Sequence[str] = (),
) -> Report:
    """The stay, the waits that matter, and whatever failed, at each design.

    ``runs_of_data`` is None for a network that is refused.
    """
    failures = check.failures
    designs = list({id(d.design): 0 for d in check.differences if d.design})
    shown = [d for d in check.differences if _is_shown(d) or d in failures]
    shown.sort(key=lambda d: [*designs, id(None)].index(id(d.design)))
    notes = [
        "Noise is how far apart the two can be by chance, 19 times in 20. Waits under a "
        "tenth of the stay, counts, service times and utilisations were compared too.",
        *_limits(candidate, check),
        *more_notes,
    ]
    if runs_of_data is not None:
        notes.insert(1, _verdict(shown, runs_of_data))
    title = "The network against fresh runs of the original"
    return Report(title, [_row(each) for each in shown], notes)


def _is_shown(each: Discrepancy) -> bool:
    return each.matters and each.output.endswith(("stay", ".wait", ".queue"))


def _noise(each: Discrepancy) -> float:
    return normal_quantile(0.95) * each.error


def _row(each: Discrepancy) -> dict[str, Any]:
    return {
        "capacities": each.design.label if each.design else "all together",
        "output": each.output,
        "original": each.original if each.design else None,
        "network": each.network if each.design else None,
        "difference": f"{each.share:+.1%}",
        "noise": f"{_noise(each):.1%}",
    }


def _verdict(shown: list[Discrepancy], runs_of_data: float) -> str:
    text = (
        "No difference is beyond both chance and 3%. The inputs were then estimated "
        "again from all the runs. However often the network runs, its intervals are at "
        f"least as wide as those of {runs_of_data:.3g} runs of the original."
    )
    together = [each for each in shown if each.design is None]
    blindest = max(together, key=_noise, default=None)
    if blindest is not None and _noise(blindest) > TOLERANCE:
        text += (
            f" That allows for what the check cannot see, such as {_noise(blindest):.0%} "
            f"in {blindest.output!r}; a larger n narrows it."
        )
    return text


def _limits(candidate: Candidate, check: NetworkCheck) -> Iterator[str]:
    stations = candidate.stations
    varied = {
        n for d in check.differences if d.design for n in d.design.changes.capacities
    }
    if fixed := [repr(name) for name in stations if name not in varied]:
        yield (
            f"The model sets the servers of {', '.join(fixed)} itself, so no other "
            "numbers were checked there."
        )
    if unused := [repr(name) for name in candidate.left_out]:
        yield f"Left out, since nobody waited for them: {', '.join(unused[:20])}."
