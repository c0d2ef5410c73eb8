"""Pilot runs of new designs. One is skipped if it would only repeat an earlier trace."""

from __future__ import annotations

from typing import Any

from desim.core.model import Model
from desim.substitution.checking.parameters import flat_parameters
from desim.substitution.part import Part
from desim.substitution.pilot import pilot_runs
from desim.substitution.protocol import Features
from desim.substitution.runs import RecordedRun
from desim.substitution.workload import Workload
from surrogate.encoding.parameters import family_of


class Pilots:
    """The pilot runs so far. All have one seed, so the same part gives the same trace.

    If two designs give the same trace, the values in which they differ are alike for
    the part, and no other design is run again for the sake of those values.
    """

    def __init__(self) -> None:
        self._traced: list[tuple[str, dict[str, Any], Workload]] = []
        self._alike: dict[tuple[str, Any], Any] = {}
        self._running = False

    @property
    def workloads(self) -> list[Workload]:
        """What they traced."""
        return [workload for *_, workload in self._traced]

    def known(self, model: Model) -> Workload | None:
        """The trace of an earlier design whose part is this one's, if there is one."""
        own = self._plain(flat_parameters(model.params))
        for kind, parameters, workload in self._traced if self._alike else ():
            if kind == family_of(model) and self._plain(parameters) == own:
                return workload
        return None

    def runs(
        self, model: Model, part: Part | None, features: Features, precision: float
    ) -> tuple[list[RecordedRun], Workload]:
        """Run a design, and total its work; see ``pilot_runs``."""
        if self._running:
            raise ValueError(
                "a stand-in runs a model once to trace its part, and this model attaches "
                "the stand-in again; give attach() the model with the real part"
            )
        self._running = True
        try:
            runs = pilot_runs(model, part, features, precision)
        finally:
            self._running = False
        own, workload = (
            flat_parameters(model.params),
            Workload.total(r.workload for r in runs),
        )
        family = family_of(model)
        for kind, parameters, earlier in self._traced if workload.entities else ():
            if (kind, earlier, parameters.keys()) == (family, workload, own.keys()):
                plain = self._plain(parameters)
                self._alike |= {
                    (n, v): plain[n] for n, v in own.items() if v != plain[n]
                }
                break
        self._traced.append((family, own, workload))
        return runs, workload

    def _plain(self, parameters: dict[str, Any]) -> dict[str, Any]:
        return {n: self._alike.get((n, v), v) for n, v in parameters.items()}
