"""A fitted replay: its itineraries, made ready for each model."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, Self

from desim.core.model import Model, innermost
from desim.substitution.networks import is_network
from desim.substitution.part import Part
from desim.substitution.pilot import pilot_runs
from desim.substitution.protocol import Features
from desim.substitution.recording.itinerary import is_room
from surrogate.standin.fidelity.checking import check_design
from surrogate.standin.fitted import Evidence, FittedStandIn
from surrogate.standin.replay import probing
from surrogate.standin.replay.itineraries import from_network
from surrogate.standin.replay.itineraries.sources import Design, Recorded
from surrogate.standin.replay.itineraries.table import ItineraryTable
from surrogate.standin.replay.plan import ReplayPlan
from surrogate.standin.replay.queue_traits import shown
from surrogate.standin.replay.run import ReplayRun
from surrogate.standin.run import RunContext, StandInRun
from surrogate.storage import Arrays

PLANS = 16  # kept ready, for the latest models
_SOURCE = ("designs", "servers", "fingerprint")


@dataclasses.dataclass(eq=False, repr=False)
class Replay(FittedStandIn):
    """Recorded itineraries, or those that a network's description gives.

    Attributes:
        source: What was learned. None if each network brings its own itineraries; a
            file has one of them as its source.
        default: The network to act as if none is given.
        is_estimated: Whether a fitted rule sets its itineraries, the part has a hidden
            input, or the ends of many were filled in. It then has an error of its own.
    """

    method: ClassVar[str] = "replay"

    source: Recorded | None
    default: Model | None = None
    is_estimated: bool = False

    def __post_init__(self) -> None:
        self._plans: dict[Model | None, ReplayPlan] = {}
        self.forget_pilots()

    def new_run(self, context: RunContext, design: Any) -> StandInRun:
        return ReplayRun(context, self.plan(design))

    def plan(self, model: Model | None) -> ReplayPlan:
        """The itineraries and servers for a model."""
        if self.source is None or (self.networks and is_network(model)):
            model = model if is_network(model) else self.default
        elif not self.source.follows:
            model = None
        if model not in self._plans:
            if self.source is None or (self.networks and model is not None):
                plan = from_network.network_plan(model)
            else:
                plan = self.source.plan(model)
            self._plans = dict(list(self._plans.items())[1 - PLANS :]) | {model: plan}
        return self._plans[model]

    def evidence(
        self, model: Model | None, part: Part | None, features: Features
    ) -> Evidence:
        if self.source is None or self.networks or model is None:
            return Evidence(len(self.plan(model).table.itineraries), exact=True)
        table, probed = self.source.table, part if self.part else None
        design = self.source.design(model)
        outside = self.source.outside(design)
        is_recorded = probed is not None and self._is_recorded(model, design, probed)
        if not is_recorded:
            outside += probing.changes_inside(
                self.source, model, probed, self._verdicts
            )
        if part is None and self.part:
            outside += self._edits(model)
        is_plain = not (self.guesses or self.is_estimated)
        exact = is_recorded and is_plain and self.source.varies_only_servers
        # Each parameter that it follows takes a coefficient from the same passages.
        passages = len(table.itineraries) / (1 + len(table.parameters))
        if (
            part is None
            and self.part
            and not (outside or self.source.varies_only_servers)
        ):
            piloted = self._piloted(model, self.part)
            return Evidence(min(passages, piloted.passages), piloted.outside)
        return Evidence(passages, outside, exact)

    def _is_recorded(self, model: Model, design: Design, part: Part) -> bool:
        source = self.source
        if source is None or source.unseen_changes(design):
            return False
        fixed = (item for item in design.items() if item[0] not in source.varied)
        key = "is recorded", part, type(innermost(model)), *fixed
        if key not in self._verdicts:
            self._verdicts[key] = probing.is_recorded(source, model, part)
        return self._verdicts[key]

    def _edits(self, model: Model) -> list[str]:
        """Attached by hand, it has no fresh runs to show whether an edit matters."""
        version = self.source and probing.version_of(self.source)
        name = version and version.edit_in(model)
        return [f"{name} has been edited since it was recorded"] if name else []

    def _piloted(self, model: Model, part: Part) -> Evidence:
        """Attached by hand, it gets no fresh runs of the original, so a pilot checks it."""
        if model not in self._pilots:
            runs = pilot_runs(model, part, self.features)
            self._pilots[model] = check_design(self, model, runs)
        return self._pilots[model]

    def forget_pilots(self) -> None:
        self._verdicts: dict[Any, bool] = {}
        self._pilots: dict[Model, Evidence] = {}

    @property
    def reproduced(self) -> Sequence[tuple[Any, Any]]:
        return self.source.table.reproduced if self.source else []

    @property
    def stations(self) -> Sequence[str]:
        names = self.source.table.stations if self.source else []
        return [name for name in names if not is_room(name)]

    @property
    def follows_stations(self) -> bool:
        return bool(self.part)

    @property
    def reads(self) -> Sequence[str]:
        source = self.source
        return [*source.follows, *map(shown, source.table.reads)] if source else []

    def summary(self) -> str:
        if self.source is None or self.networks:
            return ""
        table = self.source.table
        return f"{len(table.stations)} stations; {len(table.itineraries):,} itineraries"

    def _own_state(self) -> tuple[dict[str, Any], Arrays]:
        source = self.source
        if source is None and self.default is not None:
            plan = self.plan(None)
            servers = dict(zip(plan.table.stations, plan.servers.tolist(), strict=True))
            source = Recorded(plan.table, [{}], [servers])
        if source is None:
            return {}, {}
        table, arrays = source.table.state()
        own = {"bank": table, "estimated": self.is_estimated}
        return own | {n: getattr(source, n) for n in _SOURCE}, arrays

    @classmethod
    def _own_restore(cls, settings: dict[str, Any], arrays: Arrays) -> Self:
        if "bank" not in settings:
            return cls(None)
        table = ItineraryTable.restore(settings["bank"], arrays)
        source = Recorded(table, *(settings[name] for name in _SOURCE))
        return cls(source, is_estimated=settings.get("estimated", False))

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_plans": {}}
