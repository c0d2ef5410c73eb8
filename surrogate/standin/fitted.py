"""What a stand-in has learned, without its records and its report."""

from __future__ import annotations

import dataclasses
import hashlib
import json
import math
from collections.abc import Sequence, Set
from typing import Any, ClassVar, Self

from desim.core.errors import DesimWarning, warn
from desim.core.model import Model
from desim.core.streams import Streams
from desim.substitution.part import Part, name_of
from desim.substitution.protocol import Coverage, Features
from desim.substitution.recording.attributes import FEATURE
from desim.substitution.recording.itinerary import Findings
from desim.substitution.runs import Recording
from surrogate.encoding.domain import ExtrapolationWarning
from surrogate.standin.run import RunContext, Seen, StandInRun
from surrogate.storage import Arrays


class FidelityWarning(DesimWarning):
    """A stand-in does not reproduce the passages that it was fitted to."""


@dataclasses.dataclass(frozen=True)
class Evidence:
    """What the records say of one design.

    Attributes:
        passages: How many real passages the stand-in rests on there.
        outside: Why the design lies outside the records, as phrases.
        exact: Whether the sampling noise of those passages is its only error.
        piloted: Whether a pilot run has measured all that it may get wrong.
        borrows_effects: Whether entities get attributes that were recorded in other
            structures.
    """

    passages: float
    outside: Sequence[str] = ()
    exact: bool = False
    piloted: bool = False
    borrows_effects: bool = False


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class FittedStandIn:
    """The part of a ``StandIn`` that goes to workers. Each method has a subclass.

    Attributes:
        part: The part that was recorded, with its function by name.
        shown: What messages call it.
        networks: Whether it serves queueing networks.
        notes: What its report says of how it was made.
        flaws: What the fit found that it does not reproduce, as sentences.
        guesses: What it only approximates, though no check has failed, as phrases.
        worth: How many real passages would give as large an error, as far as that is
            known without running the original.
    """

    method: ClassVar[str]

    part: Part | None = None
    shown: str = ""
    networks: bool = False
    seen: Seen = dataclasses.field(default_factory=Seen)
    findings: Findings = dataclasses.field(default_factory=Findings)
    features: Features = None
    notes: list[str] = dataclasses.field(default_factory=list)
    flaws: list[str] = dataclasses.field(default_factory=list)
    guesses: list[str] = dataclasses.field(default_factory=list)
    worth: float = math.inf
    _digest: str = ""

    def describe_part(self, recording: Recording) -> None:
        """Note what was recorded."""
        part, self.shown = recording.part, str(recording.part or "")
        if part and part.target:
            part = dataclasses.replace(part, target=name_of(part))
        self.part = part
        self.networks = part is None and recording.runs[0].model is not None
        self.findings.update(recording.findings)
        self.features = recording.features if callable(recording.features) else None

    def design(self, model: Model | None, part: Part | None, features: Features) -> Any:
        """All that it needs of a model to act as its part."""
        return model

    def evidence(
        self, model: Model | None, part: Part | None, features: Features
    ) -> Evidence:
        """What the records say of a model, or of the one that they are from."""
        raise NotImplementedError

    def forget_pilots(self) -> None:
        """Drop all that pilot runs showed, since the model's code may have changed."""

    def new_run(self, context: RunContext, design: Any) -> StandInRun:
        """Go to work."""
        raise NotImplementedError

    @property
    def reproduced(self) -> Sequence[tuple[Any, Any]]:
        """The (object, key) pairs that it writes as the part does."""
        return []

    @property
    def borrowed(self) -> Set[Any]:
        """The arguments, or the result, whose values are right only one entity at a time."""
        return frozenset()

    @property
    def stations(self) -> Sequence[str]:
        """The names of the stations whose work it takes over."""
        return []

    @property
    def follows_stations(self) -> bool:
        """Whether it can say who is at each of those."""
        return False

    @property
    def reads(self) -> Sequence[str]:
        """The entity's traits, the parameters and the other inputs that it follows."""
        return []

    def summary(self) -> str:
        """A few words on its size."""
        raise NotImplementedError

    def start(
        self, design: Any, name: str, env: Any, streams: Streams, *key: Any
    ) -> StandInRun:
        """Go to work in an Environment, with the stream of this name and key."""
        rng = streams["stand-in", name, *key]
        return self.new_run(
            RunContext(env, rng, self.findings, name, self.seen), design
        )

    def coverage(self, part: Part, features: Features) -> Coverage:
        """What it takes over of a part, if it fits that part."""
        if self.part and (_cut(self.part) != _cut(part) or part.turn > self.part.turn):
            raise ValueError(
                f"this stand-in was fitted to {self.part!r}, not to {part!r}"
            )
        features = features or self.features
        if features is None and any(name.startswith(FEATURE) for name in self.reads):
            raise ValueError(
                "this stand-in tells entities apart by their features; pass "
                "features=, a function of the part's arguments that gives them"
            )
        return Coverage(
            self.reproduced,
            self.stations,
            self.follows_stations,
            self.findings,
            replays=self.method != "dggmm",
            turn=bool(self.part and self.part.turn),
            features=features,
            imitates=self.part is not None,
        )

    def warn_if_extrapolating(
        self, model: Model | None, part: Part | None, features: Features
    ) -> Evidence:
        """Warn if a model lies outside the records, and return what they say of it."""
        evidence = self.evidence(model, part, features)
        if evidence.outside:
            warn(
                "the stand-in has not seen such a model: "
                f"{'; '.join(evidence.outside[:4])}. Record models that cover it",
                ExtrapolationWarning,
            )
        return evidence

    def warn_of_flaws(self, part: Part | None = None) -> None:
        """Repeat what the fit found. For a swap, also warn of another function."""
        if part and part.target:
            recorded, given = name_of(self.part or part), name_of(part)
            if recorded.split(".")[-1] != given.split(".")[-1]:
                warn(
                    f"this stand-in was fitted to {recorded}, and acts like that in "
                    f"place of {given}",
                    ExtrapolationWarning,
                )
        for flaw in self.flaws:
            warn(f"{flaw}. See stand_in.report", FidelityWarning)

    def state(self) -> tuple[dict[str, Any], Arrays]:
        """JSON data and arrays, from which ``restore`` makes it again."""
        settings, arrays = self._own_state()
        return settings | {
            "method": self.method,
            "part": self.part and dataclasses.asdict(self.part) | {"shown": self.shown},
            "networks": self.networks,
            "seen": dataclasses.astuple(self.seen),
            "findings": self.findings.to_dict(),
            "notes": self.notes,
            "flaws": self.flaws,
            "guesses": self.guesses,
            "worth": self.worth,
        }, arrays

    @classmethod
    def restore(cls, settings: dict[str, Any], arrays: Arrays) -> Self:
        """What ``state`` described."""
        made, part = cls._own_restore(settings, arrays), dict(settings["part"] or {})
        made.shown = part.pop("shown", "")
        made.part, made.networks = Part(**part) if part else None, settings["networks"]
        made.seen = Seen(*settings["seen"])
        made.findings = Findings.from_dict(settings["findings"])
        made.notes, made.flaws = settings.get("notes", []), settings.get("flaws", [])
        made.guesses = settings.get("guesses", [])
        made.worth = settings.get("worth", math.inf)
        return made

    def _own_state(self) -> tuple[dict[str, Any], Arrays]:
        raise NotImplementedError

    @classmethod
    def _own_restore(cls, settings: dict[str, Any], arrays: Arrays) -> Self:
        raise NotImplementedError

    def _value(self) -> str:
        """A digest of all that its behaviour depends on."""
        if not self._digest:
            settings, arrays = self.state()
            text = json.dumps(settings, default=repr, sort_keys=True)
            digest = hashlib.sha256(text.encode())
            for _, array in sorted(arrays.items()):
                digest.update(array.tobytes())
            self._digest = digest.hexdigest()
        return self._digest

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_digest": self._value()}


def _cut(part: Part) -> tuple[bool, str]:
    """What kind of part it is, and where it begins."""
    return part.target is None, (part.after or "").rpartition(".")[2]
