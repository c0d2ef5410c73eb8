"""All that a stand-in does in a model, without its records and its report."""

from __future__ import annotations

import dataclasses
import hashlib
import json
from collections.abc import Callable, Sequence
from typing import Any, Self

from desim.core.errors import DesimWarning, warn
from desim.core.model import Model
from desim.core.streams import Streams
from desim.substitution.observations import is_network
from desim.substitution.part import Part, name_of
from desim.substitution.recording.attributes import FEATURE
from desim.substitution.recording.itinerary import Findings
from desim.substitution.swapping import Features
from surrogate.standin.replay import drawn, probing
from surrogate.standin.replay.bank import Bank
from surrogate.standin.replay.inside import Inside, Seen
from surrogate.standin.replay.plan import Plan, make_plan
from surrogate.standin.replay.sources import Recorded
from surrogate.storage import Arrays
from surrogate.trust.domain import ExtrapolationWarning

PLANS = 16  # kept ready, for the latest models
_SOURCE = ("designs", "servers", "fingerprint")


class FidelityWarning(DesimWarning):
    """A stand-in does not reproduce the passages that it was fitted to."""


@dataclasses.dataclass(eq=False, repr=False)
class Understudy:
    """The part of a ``StandIn`` that a substituted model holds and sends to workers.

    Attributes:
        source: What was learned. None if each network brings its own itineraries.
        part: The part that was recorded, with its function by name.
        shown: What messages call it.
        networks: Whether it serves networks, though a file has one as its source.
        default: The network, or the model of a delay, to act as if none is given.
        sampler: What makes a delay's bank for a model.
        flaws: What the fit found that it does not reproduce, as sentences.
        off: The same for each output of the model that came out wrong.
    """

    source: Recorded | None
    part: Part | None = None
    shown: str = ""
    networks: bool = False
    seen: Seen = dataclasses.field(default_factory=Seen)
    findings: Findings = dataclasses.field(default_factory=Findings)
    features: Features = None
    default: Model | None = None
    sampler: Callable[[Model], Bank] | None = None
    flaws: list[str] = dataclasses.field(default_factory=list)
    off: dict[str, str] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.part and self.part.target:
            self.part = dataclasses.replace(self.part, target=name_of(self.part))
        self._plans: dict[Model | None, Plan] = {}
        self._verdicts: dict[Any, bool] = {}
        self._digest = ""

    def inside(
        self, env: Any, streams: Streams, model: Model | None, name: str, *key: Any
    ) -> Inside:
        """Go to work in an Environment, with the stream of this name and key."""
        rng, plan = streams["stand-in", name, *key], self.plan(model)
        return Inside(env, plan, rng, name=name, seen=self.seen, findings=self.findings)

    def plan(self, model: Model | None) -> Plan:
        """The itineraries and servers for a model."""
        if self.source is None or (self.networks and is_network(model)):
            model = model if is_network(model) else self.default
        elif self.sampler:
            model = model if type(model) is type(self.default) else None
        elif not self.source.follows:
            model = None
        if model not in self._plans:
            if self.source is None or (self.networks and model is not None):
                plan = drawn.network_plan(model)
            elif self.sampler and model is not None:
                plan = make_plan(self.sampler(model), [], {})
            else:
                plan = self.source.plan(model)
            self._plans = dict(list(self._plans.items())[1 - PLANS :]) | {model: plan}
        return self._plans[model]

    @property
    def reproduced(self) -> Sequence[tuple[str, Any]]:
        """The (argument, attribute) pairs that it sets as the part does."""
        return self.source.bank.reproduced if self.source else []

    @property
    def stations(self) -> Sequence[str]:
        """The names of the stations whose work it takes over."""
        return self.source.bank.stations if self.source else []

    def features_for(self, part: Part, given: Features) -> Features:
        """The function that gives an entity's class, if this stand-in fits the part."""
        if self.part and _cut(self.part) != _cut(part):
            raise ValueError(
                f"this stand-in was fitted to {self.part!r}, not to {part!r}"
            )
        features = given or self.features
        names = self.source.bank.reads if self.source else []
        if features is None and any(name.startswith(FEATURE) for name in names):
            raise ValueError(
                "this stand-in tells entities apart by their features; pass "
                "features=, a function of the part's arguments that gives them"
            )
        return features

    def doubt(self, model: Model, part: Part | None = None) -> None:
        """Warn if a model's parameters lie outside those recorded."""
        if self.networks:
            self.plan(model)  # which refuses what it cannot reproduce
        if self.source is None or self.networks or self.sampler:
            return
        probed = part if self.part else None
        if reasons := probing.doubts(self.source, model, probed, self._verdicts):
            warn(
                f"the stand-in has not seen such a model: {'; '.join(reasons)}. Record "
                "models that cover it",
                ExtrapolationWarning,
            )

    def doubt_swap(self, part: Part, outputs: Sequence[str] | None) -> None:
        """Warn of another function than the recorded one, and of what the fit found."""
        recorded, given = name_of(self.part or part), name_of(part)
        if part.target and recorded.split(".")[-1] != given.split(".")[-1]:
            warn(
                f"this stand-in was fitted to {recorded}, and acts like that in "
                f"place of {given}",
                ExtrapolationWarning,
            )
        self.warn_of_flaws()
        if off := [self.off[name] for name in outputs or self.off if name in self.off]:
            warn(
                f"on the runs that the stand-in learned from, {'; '.join(off[:4])}. See "
                "stand_in.report, and keep the other outputs with outputs=[...]",
                FidelityWarning,
            )

    def warn_of_flaws(self) -> None:
        """Repeat what the fit found, for whoever did not see it."""
        for flaw in self.flaws:
            warn(f"{flaw}. See stand_in.report", FidelityWarning)

    def state(self) -> tuple[dict[str, Any], Arrays]:
        """JSON data and arrays, from which ``restore`` makes it again."""
        settings: dict[str, Any] = {
            "part": self.part and dataclasses.asdict(self.part) | {"shown": self.shown},
            "networks": self.networks,
            "seen": [self.seen.load, self.seen.crowd],
            "findings": {n: sorted(found) for n, found in vars(self.findings).items()},
            "flaws": self.flaws,
            "off": self.off,
        }
        source = self.source
        if source is None and self.default is not None:
            plan = self.plan(None)
            servers = dict(zip(plan.bank.stations, plan.servers.tolist(), strict=True))
            source = Recorded(plan.bank, [{}], [servers])
        if source is None:
            return settings, {}
        settings["bank"], arrays = source.bank.state()
        return settings | {name: getattr(source, name) for name in _SOURCE}, arrays

    @classmethod
    def restore(cls, settings: dict[str, Any], arrays: Arrays) -> Self:
        """The understudy that ``state`` described."""
        source, part = None, dict(settings["part"] or {})
        if "bank" in settings:
            bank = Bank.restore(settings["bank"], arrays)
            source = Recorded(bank, *(settings[name] for name in _SOURCE))
        shown = part.pop("shown", "")
        return cls(
            source,
            Part(**part) if part else None,
            shown,
            settings["networks"],
            Seen(*settings["seen"]),
            Findings(**{n: set(found) for n, found in settings["findings"].items()}),
            flaws=list(settings.get("flaws", [])),
            off=dict(settings.get("off", {})),
        )

    def _value(self) -> str:
        """A digest of all that its behaviour depends on."""
        if not self._digest:
            settings, arrays = self.state()
            digest = hashlib.sha256(json.dumps(settings, default=repr).encode())
            for array in arrays.values():
                digest.update(array.tobytes())
            self._digest = digest.hexdigest()
        return self._digest

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_plans": {}, "_digest": self._value()}


def _cut(part: Part) -> tuple[bool, str]:
    """What kind of part it is, and where it begins."""
    return part.target is None, (part.after or "").rpartition(".")[2]
