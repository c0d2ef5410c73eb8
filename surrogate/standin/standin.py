"""The stand-in: a learned process that takes the place of a part of a model."""

from __future__ import annotations

import functools
from collections.abc import Callable, Generator, Iterable
from typing import Any, Self

import simpy

from desim.core.errors import warn, whole_number
from desim.core.evaluator import Evaluator, Models
from desim.core.model import Model, as_models
from desim.core.sealed import Sealed
from desim.core.streams import Streams, resolve_seed
from desim.substitution.part import Part, Target, as_part
from desim.substitution.passages import Passages, Recording
from desim.substitution.record import checked_loads
from desim.substitution.recording.attributes import FEATURE, feature_traits
from surrogate.standin.fidelity import checking
from surrogate.standin.fidelity.comparison import Comparison
from surrogate.standin.fitted import FidelityWarning, Understudy
from surrogate.standin.inputs import flat_parameters
from surrogate.standin.replay import drawn, fitting
from surrogate.standin.replay.regression import Options
from surrogate.standin.replay.sources import Recorded
from surrogate.storage import Arrays, Saveable

Visit = Callable[..., Generator[simpy.Event, Any, Any]]

REPORT_LOADS = (0.7, 1.0, 1.15)


class StandIn(Saveable, Sealed):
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

    _maker = "StandIn.fit or StandIn.delay"
    _understudy: Understudy
    _recording: Recording | None = None
    _report: Comparison | None = None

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

        It ends by repeating recorded runs with the stand-in, and warns of what it
        does not reproduce. ``epochs`` and ``device`` are for the network, trained only
        if the itineraries are found to depend on something.
        """
        if not isinstance(passages, Passages):
            raise TypeError(
                f"expected desim.Passages, not a {type(passages).__name__}; they come "
                "from desim.record or desim.Passages.from_frame"
            )
        if epochs is not None:
            epochs = whole_number("epochs", epochs, least=1)
        options = Options(resolve_seed(seed), epochs, device)
        stand_in = cls._of(_understudy=fitting.fit(passages._recording, options))
        stand_in._recording = passages._recording
        stand_in._understudy.warn_of_flaws()
        return stand_in

    @classmethod
    def delay(
        cls,
        model: Model,
        output: str,
        evaluator: Evaluator,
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
        source = Recorded(sampler(model), [flat_parameters(model.params)], [{}])
        stand_in = cls._of(
            _understudy=Understudy(source, default=model, sampler=sampler)
        )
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
        understudy = self._understudy
        if network is not None:
            as_models([network])
            understudy.doubt(network)
        understudy.warn_of_flaws()
        if obstacles := sorted(understudy.findings.obstacles)[:4]:
            doings = ", and ".join(obstacles)
            warn(f"{understudy.shown} {doings}. Its stand-in does not", FidelityWarning)
        count = vars(streams).get("_stand_ins", 0)
        vars(streams)["_stand_ins"] = count + 1
        inside = understudy.inside(env, streams, network, understudy.shown, count)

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
        understudy, seed = self._understudy, resolve_seed(seed)
        recording = self._recording or Recording([], understudy.part)
        runs, count = recording.runs, 0 if n is None else whole_number("n", n, least=1)
        recorded = list(dict.fromkeys(run.model for run in runs if run.model))
        listed = recorded if models is None else as_models(models)[0]
        if runs and not listed:
            title = "Observations and their stand-in, by the load of the busiest queue"
            return checking.compare_replays(understudy, runs, title, seed)
        part = as_part(target) if target else recording.part
        if not listed or (part is None and not understudy.networks):
            raise ValueError("say what to compare with: compare(models, target)")
        if part is None:
            chosen = listed[:: len(listed) // 8 + 1] if models is None else listed
            return checking.compare_networks(understudy, chosen, count or 3, seed)
        factors, count = checked_loads(loads), count or checking.runs_for_report(runs)
        return checking.compare_models(understudy, listed, part, factors, count, seed)

    def __repr__(self) -> str:
        source, name = self._understudy.source, self._understudy.shown
        if source is None or self._understudy.networks:
            return "<StandIn for queueing networks>"
        bank = source.bank
        facts = [f"{len(bank.stations)} stations", f"{len(bank.donors):,} itineraries"]
        if names := dict.fromkeys([*source.follows, *bank.reads]):
            facts.append(f"follows {', '.join(names)}".replace(FEATURE, "feature "))
        return f"<StandIn{' for ' * bool(name)}{name}: {'; '.join(facts)}>"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_recording": None}

    def _value(self) -> str:
        return self._understudy._value()

    def _state(self) -> tuple[dict[str, Any], Arrays]:
        settings, arrays = self._understudy.state()
        known = self._report is not None or self._recording is not None
        return settings | {"report": self.report.to_dict() if known else None}, arrays

    @classmethod
    def _restore(cls, settings: dict[str, Any], arrays: Arrays) -> Self:
        stand_in = cls._of(_understudy=Understudy.restore(settings, arrays))
        stand_in._report = settings["report"] and Comparison(**settings["report"])
        return stand_in
