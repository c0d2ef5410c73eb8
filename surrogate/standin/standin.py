"""The stand-in: a learned process that takes the place of a part of a model."""

from __future__ import annotations

import functools
import hashlib
import json
from collections.abc import Callable, Generator, Iterable, Sequence
from typing import Any, Self

import simpy

from desim.core.errors import warn, whole_number
from desim.core.evaluator import Evaluator, Models
from desim.core.model import Model, as_models
from desim.core.streams import Streams, resolve_seed
from desim.tracing.itinerary import Findings
from desim.tracing.observations import is_network
from desim.tracing.part import Part, Target, as_part
from desim.tracing.passages import Passages
from desim.tracing.recording import checked_loads
from desim.tracing.traits import FEATURE, feature_traits
from surrogate.standin import checking, drawn, fitting, probing
from surrogate.standin.bank import Bank
from surrogate.standin.comparison import Comparison, FidelityWarning
from surrogate.standin.inputs import flat_parameters
from surrogate.standin.inside import Inside, Seen
from surrogate.standin.plan import Plan, make_plan
from surrogate.standin.regression import Options
from surrogate.standin.sources import Recorded
from surrogate.storage import Arrays, Saveable
from surrogate.trust.domain import ExtrapolationWarning

Visit = Callable[..., Generator[simpy.Event, Any, Any]]

PLANS = 16  # kept ready, for the latest models
REPORT_LOADS = (0.7, 1.0, 1.15)


class StandIn(Saveable):
    """A process that behaves like a part of a model, at a fraction of its cost.

    It gives each entity an itinerary of delays and requests for servers, and runs the
    queues that result in compiled code. So it congests as the original does, at loads
    that it has not seen too. A network learns how itineraries depend on the entity, the
    parameters, the crowd and the time. Make one with ``fit`` or ``delay``.

    >>> import desim
    >>> class Ferry(desim.Model):
    ...     def cross(self, env):
    ...         yield env.timeout(4)
    ...
    ...     def run(self, env, streams):
    ...         env.run(env.process(self.cross(env)))
    ...         return {"arrived": env.now}
    >>> stand_in = StandIn.fit(desim.record(Ferry(), Ferry.cross, n=30), seed=0)
    >>> fast = desim.substitute(Ferry(), Ferry.cross, stand_in)
    >>> desim.Simulator().estimate(fast, "arrived", n=1).value
    4.0
    """

    def __init__(
        self,
        source: Recorded | None,
        *,
        part: dict[str, Any] | None = None,
        seen: Seen | None = None,
        findings: Findings | None = None,
    ) -> None:
        self._source, self._part = source, part  # no source: it serves networks
        self._seen, self._findings = seen or Seen(), findings or Findings()
        self._networks = source is None  # stays true once one is saved as the source
        self._features: Callable[..., Any] | None = None
        self._network: Model | None = None  # the one that was recorded, if only one
        self._sampler: Callable[[Model], Bank] | None = None
        self._report: Comparison | None = None
        self._passages: Passages | None = None
        self._plans: dict[Model | None, Plan] = {}
        self._verdicts: dict[Any, bool] = {}
        self._off: dict[str, str] = {}  # the outputs that the fit's check found wrong

    @classmethod
    def fit(
        cls,
        passages: Passages,
        *,
        seed: int | None = None,
        epochs: int | None = None,
        device: str = "cpu",
    ) -> Self:
        """Learn a part from its passages.

        It ends by repeating recorded runs with the stand-in, and warns if their stays
        differ. ``epochs`` and ``device`` are for the network, which is trained only
        if the itineraries are found to depend on something.
        """
        fitting.check_passages(passages)
        if epochs is not None:
            whole_number("epochs", epochs, least=1)
        runs, part = passages._runs, passages.part
        source = fitting.source_of(
            passages, Options(resolve_seed(seed), epochs, device)
        )
        described = fitting.described(part) if part else None
        findings = fitting.disown_readings(passages, source)
        stand_in = cls(source, part=described, findings=findings)
        stand_in._passages = passages
        if callable(passages._features):
            stand_in._features = passages._features
        if source is None and len({run.model for run in runs}) == 1:
            stand_in._network = runs[0].model
        stand_in._seen = fitting.heaviest(runs, stand_in._plan if source else None)
        if source and not (findings.shared or findings.obstacles):
            stand_in._off = checking.check_fit(stand_in, runs, part)
        return stand_in

    @classmethod
    def delay(
        cls,
        evaluator: Evaluator,
        model: Model,
        output: str,
        *,
        n: int = 10_000,
        seed: int | None = None,
    ) -> Self:
        """A plain delay, for a part where entities never wait for each other.

        Each stay is one of ``n`` values of ``output`` that the evaluator samples for
        ``model``: a project's duration from a GGMM, say. ``attach`` samples again for
        another model of that class. A saved file holds the values, not the evaluator.
        """
        if not as_models(model)[1]:
            raise TypeError("a delay takes one model; give others to attach()")
        sampler = functools.partial(
            drawn.delay_bank,
            evaluator,
            output=output,
            n=whole_number("n", n, least=1),
            seed=resolve_seed(seed),
        )
        stand_in = cls(Recorded(sampler(model), [flat_parameters(model.params)], [{}]))
        stand_in._sampler, stand_in._network = sampler, model
        title = f"A delay of {n:,} values of {output!r}"
        note = "It is as good as its evaluator; see that one's report."
        stand_in._report = Comparison(title, [], [note])
        return stand_in

    def attach(
        self, env: simpy.Environment, streams: Streams, network: Model | None = None
    ) -> Visit:
        """Put the stand-in to work by hand: ``result = yield from visit()``.

        ``network`` is the model or network to act as, if several were recorded. Give
        ``visit`` an entity's features by position, and by name any argument of the
        replaced function whose attributes matter or should be set. Each attachment
        has queues and random numbers of its own.
        """
        if not isinstance(streams, Streams):
            raise TypeError(
                "attach takes the run's streams; desim.Streams(seed) makes some"
            )
        if network is not None:
            as_models([network])
            self._doubt(network)
        count = vars(streams).get("_stand_ins", 0)
        vars(streams)["_stand_ins"] = count + 1
        name = self._part["shown"] if self._part else ""
        inside = self._inside(env, streams, network, name, count)

        def visit(*features: Any, **arguments: Any) -> Generator[simpy.Event, Any, Any]:
            if features:
                arguments |= feature_traits(features if features[1:] else features[0])
            return inside.visit(arguments)

        return visit

    @property
    def report(self) -> Comparison:
        """What ``compare()`` gives for the recorded models. It is run when first read."""
        if self._report is None:
            self._report = self.compare(seed=0)
        return self._report

    def compare(
        self,
        models: Models | None = None,
        target: Part | Target | None = None,
        *,
        loads: Iterable[float] = REPORT_LOADS,
        n: int | None = None,
        seed: int | None = None,
    ) -> Comparison:
        """Run the original and the stand-in afresh, on the same seeds, and compare.

        Args:
            models: The runs take these in turn. By default, those that were recorded.
            target: The part. By default, the one that was recorded.
            loads: Factors on the rate of arrivals. Networks keep their own.
            n: The runs at each load; by default about as many as were recorded.
            seed: The seed.
        """
        seed, runs = resolve_seed(seed), self._passages._runs if self._passages else []
        listed = list(dict.fromkeys(run.model for run in runs if run.model))
        listed = listed if models is None else as_models(models)[0]
        if runs and not listed:
            title = (
                "The observations and their stand-in, by the load of the busiest queue"
            )
            return checking.compare_replays(self, runs, title, seed)
        part = self._passages and self._passages.part
        part = as_part(target) if target else part or fitting.part_of(self._part)
        if not listed or (part is None and not self._networks):
            raise ValueError("say what to compare with: compare(models, target)")
        if part is None:
            count = 3 if n is None else whole_number("n", n, least=1)
            chosen = listed[:: len(listed) // 8 + 1] if models is None else listed
            return checking.compare_networks(self, chosen, count, seed)
        count = (
            fitting.runs_for_report(runs)
            if n is None
            else whole_number("n", n, least=1)
        )
        return checking.compare_models(
            self, listed, part, checked_loads(loads), count, seed
        )

    def __repr__(self) -> str:
        if self._source is None or self._networks:
            return "<StandIn for queueing networks>"
        bank = self._source.bank
        facts = [f"{len(bank.stations)} stations", f"{len(bank.donors):,} itineraries"]
        inputs = [each["name"] or each["source"] for each in bank.weights.inputs]
        names = dict.fromkeys([*self._source.follows, *bank.traits, *inputs])
        shown = [name.replace(FEATURE, "feature ") for name in names]
        facts += [f"follows {', '.join(shown)}"] * bool(shown)
        name = f" for {self._part['shown']}" if self._part else ""
        return f"<StandIn{name}: {'; '.join(facts)}>"

    # What desim.substitute uses.

    def _inside(
        self, env: Any, streams: Streams, model: Model | None, name: str, *key: Any
    ) -> Inside:
        rng, plan = streams["stand-in", name, *key], self._plan(model)
        return Inside(
            env, plan, rng, name=name, seen=self._seen, findings=self._findings
        )

    def _plan(self, model: Model | None) -> Plan:
        if self._source is None or (self._networks and is_network(model)):
            model = model if is_network(model) else self._network
        elif self._sampler:
            model = model if type(model) is type(self._network) else None
        elif not self._source.follows:
            model = None
        if model not in self._plans:
            if self._source is None or (self._networks and model is not None):
                plan = drawn.network_plan(model)
            elif self._sampler and model is not None:
                plan = make_plan(self._sampler(model), [], {})
            else:
                plan = self._source.plan(model)
            self._plans = dict(list(self._plans.items())[1 - PLANS :]) | {model: plan}
        return self._plans[model]

    @property
    def _reproduced(self) -> Sequence[tuple[str, Any]]:
        return self._source.bank.reproduced if self._source else []

    def _features_for(self, part: Part, given: Any) -> Callable[..., Any] | None:
        """The function that gives an entity's class, if this stand-in fits the part."""
        if self._part:
            fitting.check_same_part(self._part, part)
        features = given or self._features
        bank = self._source and self._source.bank
        names = (
            [*bank.traits, *(i["name"] for i in bank.weights.inputs)] if bank else []
        )
        if features is None and any(name.startswith(FEATURE) for name in names):
            raise ValueError(
                "this stand-in tells entities apart by their features; pass "
                "features=, a function of the part's arguments that gives them"
            )
        return features

    def _doubt(self, model: Model, part: Part | None = None) -> None:
        """Warn if a model's parameters lie outside those recorded."""
        source = self._source
        if self._networks:
            self._plan(model)
        if source is None or self._networks or self._sampler:
            return
        probed = part if self._part else None
        reasons = probing.doubts(source, model, probed, self._verdicts)
        if reasons:
            warn(
                f"the stand-in has not seen such a model: {'; '.join(reasons)}. Record "
                "models that cover it",
                ExtrapolationWarning,
            )

    def _doubt_swap(self, part: Part, outputs: Sequence[str] | None) -> None:
        """Warn of another function than the recorded one, and of outputs that were off."""
        recorded = fitting.part_of(self._part) or part
        if part.target and len({p.name.split(".")[-1] for p in (recorded, part)}) > 1:
            warn(
                f"this stand-in was fitted to {recorded.name}, and acts like that in "
                f"place of {part.name}",
                ExtrapolationWarning,
            )
        if off := [
            self._off[name] for name in outputs or self._off if name in self._off
        ]:
            warn(
                f"on the runs that the stand-in learned from, {'; '.join(off[:4])}. See "
                "stand_in.report, and keep the other outputs with outputs=[...]",
                FidelityWarning,
            )

    # Copies, keys and files.

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_passages": None, "_plans": {}, "_digest": self._value()}

    def _value(self) -> str:
        """A digest of all that its behaviour depends on."""
        if "_digest" not in vars(self):
            settings, arrays = self._behaviour()
            digest = hashlib.sha256(json.dumps(settings, default=repr).encode())
            for array in arrays.values():
                digest.update(array.tobytes())
            self._digest = digest.hexdigest()
        return self._digest

    def _behaviour(self) -> tuple[dict[str, Any], Arrays]:
        settings: dict[str, Any] = {
            "part": self._part,
            "networks": self._networks,
            "seen": [self._seen.load, self._seen.crowd],
            "findings": {n: sorted(found) for n, found in vars(self._findings).items()},
        }
        source = self._source
        if source is None and self._network is not None:
            plan = self._plan(None)
            servers = dict(zip(plan.bank.stations, plan.servers.tolist(), strict=True))
            source = Recorded(plan.bank, [{}], [servers])
        if source is None:
            return settings, {}
        settings["bank"], arrays = source.bank.state()
        names = ["designs", "servers", "fingerprint"]
        return settings | {name: getattr(source, name) for name in names}, arrays

    def _state(self) -> tuple[dict[str, Any], Arrays]:
        settings, arrays = self._behaviour()
        known = self._report is not None or self._passages is not None
        return settings | {"report": self.report.to_dict() if known else None}, arrays

    @classmethod
    def _restore(cls, settings: dict[str, Any], arrays: Arrays) -> Self:
        source = None
        if "bank" in settings:
            parts = (settings[name] for name in ["designs", "servers", "fingerprint"])
            source = Recorded(Bank.restore(settings["bank"], arrays), *parts)
        findings = Findings(**{n: set(v) for n, v in settings["findings"].items()})
        seen = Seen(*settings["seen"])
        stand_in = cls(source, part=settings["part"], seen=seen, findings=findings)
        stand_in._networks = settings["networks"]
        stand_in._report = settings["report"] and Comparison(**settings["report"])
        return stand_in
