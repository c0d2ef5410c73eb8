"""What stands in the way of a swap, noted during a run and judged at its end."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import simpy

from desim.substitution.recording.itinerary import Findings
from desim.substitution.recording.support import SupportProcesses


class Obstacles:
    """Phrases, each with the station that ``{}`` in it stands for.

    A station has no name until the run ends, nor is it known before then which processes
    serve only the part.
    """

    def __init__(self) -> None:
        self.of_any: set[tuple[str, Any]] = set()
        self.of_process: set[tuple[str, Any]] = set()  # of a D-GGMM alone
        self.of_replay: set[tuple[str, Any]] = set()
        self.signals: set[tuple[str, Any]] = set()  # with the process that got each

    def judge(
        self,
        findings: Findings,
        both_use: set[Any],
        outside: SupportProcesses,
        support: set[Any],
        name: Callable[[Any], str],
    ) -> None:
        """Fill in the findings. ``both_use`` has the stations used in and outside."""
        for station in both_use:
            users = outside.users_of(station)
            alone = users and users <= support
            (findings.supported if alone else findings.shared).add(name(station))
            preempts = isinstance(station, simpy.PreemptiveResource)
            if isinstance(station, simpy.Resource) and not preempts:
                findings.competing.add(name(station))
        for phrase, receiver in self.signals:
            (self.of_replay if receiver in support else self.of_any).add((phrase, None))
        for phrases, noted in [
            (findings.obstacles, self.of_any | self.of_process),
            (findings.replayable, self.of_process - self.of_any),
            (findings.unreplayable, self.of_replay),
        ]:
            phrases.update(text.format(repr(name(station))) for text, station in noted)
