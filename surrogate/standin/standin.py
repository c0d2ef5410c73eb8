"""The stand-in: a learned process that takes the place of a part of a model."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from typing import Any, Self

import numpy as np
import simpy

from desim.core.errors import warn, whole_number
from desim.core.estimation.input_uncertainty import uses_fitted_part
from desim.core.evaluator import Evaluator, Models
from desim.core.model import Model, as_models
from desim.core.sealed import Sealed, create
from desim.core.streams import Streams, resolve_seed
from desim.substitution.checking.parameters import flat_parameters
from desim.substitution.part import Part, Target, as_part
from desim.substitution.passages import Passages, recording_of
from desim.substitution.protocol import Coverage, Features, Prepared
from desim.substitution.record import checked_loads
from desim.substitution.recording.attributes import FEATURE, RESULT, feature_traits
from desim.substitution.runs import Recording
from surrogate.standin import methods
from surrogate.standin.delays import Delays, Durations
from surrogate.standin.fidelity import reports
from surrogate.standin.fidelity.comparison import FidelityReport
from surrogate.standin.fitted import FidelityWarning, FittedStandIn
from surrogate.standin.generative.fitted import LearnedProcess
from surrogate.standin.inputs import TrainingOptions
from surrogate.standin.replay.fitted import Replay
from surrogate.storage import Arrays, Saveable

Visit = Callable[..., Generator[simpy.Event, Any, Any]]

REPORT_LOADS = (0.7, 1.0, 1.15)
GENERATED, GENERATED_RUNS = 100_000, 200  # for ``as_process``: values, and fewest runs
COMPARED_RUNS = 200  # of a model whose output is a delay

_KINDS = {kind.method: kind for kind in (Replay, LearnedProcess, Delays)}


class StandIn(Saveable, Sealed):
    """A process that behaves like a part of a model, at a fraction of its cost.

    ``fit`` makes one that congests as the part does: a D-GGMM that generates the part's
    departures, or a replay of its itineraries through compiled queues. ``delay`` and a
    surrogate's ``as_process`` make one in which entities never wait for each other.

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

    _maker = "StandIn.fit, StandIn.delay or a surrogate's as_process"
    _fitted: FittedStandIn
    _recording: Recording | None = None
    _report: FidelityReport | None = None

    @classmethod
    def fit(
        cls,
        passages: Passages,
        *,
        method: str = "auto",
        seed: int | None = None,
        epochs: int | None = None,
        device: str = "cpu",
    ) -> Self:
        """Learn a part from its passages.

        It ends by repeating recorded runs with the stand-in, and warns of what it
        does not reproduce.

        Args:
            passages: What ``desim.record`` or ``Passages.from_frame`` gave.
            method: ``"dggmm"`` learns any part, and structures that were not recorded.
                ``"replay"`` needs few records, and a part made of plain queues.
                ``"auto"`` replays where that reproduces the part; the report says why.
            seed: Makes the fit repeatable.
            epochs: Passes of the network over the data; by default it suits the data.
            device: Where torch trains, such as ``"cuda"``.
        """
        if not isinstance(passages, Passages):
            raise TypeError(
                f"expected desim.Passages, not a {type(passages).__name__}; they come "
                "from desim.record or desim.Passages.from_frame"
            )
        if epochs is not None:
            epochs = whole_number("epochs", epochs, least=1)
        options = TrainingOptions(resolve_seed(seed), epochs, device)
        recording = recording_of(passages)
        fitted = methods.fit(recording, method, options)
        fitted.warn_of_flaws()
        return create(cls, _fitted=fitted, _recording=recording)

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
        ``model``: a project's duration from a simulator, say. ``attach`` samples again
        for another model of that class. A saved file holds the values alone.
        """
        n = whole_number("n", n, least=1)
        fitted = _delays(evaluator, model, output, n, resolve_seed(seed))
        if fitted.durations.are_paths:
            raise ValueError(f"{output!r} is a path; a delay needs one number a run")
        note = "It is as good as its evaluator; see that one's report."
        report = FidelityReport(f"A delay of {n:,} values of {output!r}", [], [note])
        return create(cls, _fitted=fitted, _report=report)

    @property
    def method(self) -> str:
        """``"dggmm"``, ``"replay"``, or ``"delay"`` if entities never wait for each other."""
        return self._fitted.method

    def attach(
        self,
        env: simpy.Environment,
        streams: Streams,
        network: Model | None = None,
        *,
        strict: bool = True,
    ) -> Visit:
        """Put the stand-in to work by hand: ``result = yield from visit()``.

        ``network`` is the model or network to act as, if several were recorded. Give
        ``visit`` an entity's features by position, and by name any argument of the
        replaced function whose attributes matter or should be set. Each attachment
        has a state and random numbers of its own.

        There is no original here to compare it with. So it raises ValueError if it failed
        its own check, or goes beyond its records; with ``strict=False`` it only warns.
        A simulator's intervals for the model that attaches it allow for its error.
        """
        if not isinstance(streams, Streams):
            raise TypeError(
                "attach takes the run's streams; desim.Streams(seed) makes some"
            )
        fitted = self._fitted
        if network is not None:
            as_models([network])
        judge = fitted.evidence if strict else fitted.warn_if_extrapolating
        evidence = judge(network, None, None)
        doubts = [*fitted.flaws, *_left_out(fitted), *evidence.outside]
        if strict and (doubts or fitted.guesses):
            raise _untrusted([*doubts, *fitted.guesses])
        fitted.warn_of_flaws()
        for phrase in _left_out(fitted):
            warn(phrase, FidelityWarning)
        count = vars(streams).get("_stand_ins", 0)
        vars(streams)["_stand_ins"] = count + 1
        design = fitted.design(network, None, None)
        inside = fitted.start(design, fitted.shown, env, streams, count)
        passages = min(evidence.passages, fitted.worth)
        uses_fitted_part(lambda: inside.entries / passages)
        borrowed = fitted.borrowed if strict else None

        def visit(*features: Any, **arguments: Any) -> Generator[simpy.Event, Any, Any]:
            if strict and inside.outside:
                raise _untrusted(inside.outside)
            if borrowed and (RESULT in borrowed or borrowed & arguments.keys()):
                raise ValueError(
                    f"{fitted.shown} notes times at its stations. A D-GGMM takes those from "
                    "a like entity on record, so they do not follow on from one entity to "
                    "the next. Use desim.substitute, which checks each output; or, if you "
                    "check it yourself, pass strict=False"
                )
            if features:
                arguments |= feature_traits(features if features[1:] else features[0])
            return inside.visit(arguments)

        return visit

    def stream(self, rng: np.random.Generator) -> Iterator[float]:
        """A delay's successive values. So it serves as a duration, or as arrival gaps."""
        if not isinstance(self._fitted, Delays):
            raise TypeError(
                "this stand-in's stays depend on who else is inside, so it is no "
                "distribution; use desim.substitute or attach"
            )
        durations, used = self._fitted.durations, itertools.count()
        uses_fitted_part(lambda: next(used) / durations.worth)
        return (value for value, _ in zip(durations.stream(rng), used, strict=False))

    def coverage(self, part: Part, features: Features) -> Coverage:
        """For ``desim.substitute``; see ``desim.StandInProtocol``."""
        return self._fitted.coverage(part, features)

    def prepare(
        self, model: Model, part: Part, features: Features, *, afresh: bool = False
    ) -> Prepared:
        """For ``desim.substitute``; see ``desim.StandInProtocol``."""
        fitted = self._fitted
        if afresh:
            fitted.forget_pilots()
            fitted.warn_of_flaws(part)
        evidence = fitted.warn_if_extrapolating(model, part, features)
        design = fitted.design(model, part, features)
        worth = math.inf if fitted.part else fitted.worth  # or fresh runs measure it
        return Prepared(
            functools.partial(fitted.start, design, str(part)),
            min(evidence.passages, worth),
            exact=evidence.exact and not (evidence.outside or fitted.flaws),
            piloted=evidence.piloted,
            outside=[*evidence.outside, *fitted.flaws],
            extrapolates=bool(evidence.outside) or evidence.borrows_effects,
        )

    @property
    def report(self) -> FidelityReport:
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
    ) -> FidelityReport:
        """Run the original and the stand-in afresh, on the same seeds, and compare.

        Args:
            models: The runs take these in turn. By default, those that were recorded.
            target: The part. By default, the one that was recorded.
            loads: Factors on the rate of arrivals. Networks keep their own.
            n: The runs at each load; by default about as many as were recorded.
            seed: The seed.
        """
        count = 0 if n is None else whole_number("n", n, least=1)
        found = self._compare(models, target, loads, count, resolve_seed(seed))
        return dataclasses.replace(found, notes=[*self._fitted.notes, *found.notes])

    def _compare(
        self, models: Any, target: Any, loads: Iterable[float], n: int, seed: int
    ) -> FidelityReport:
        fitted = self._fitted
        recording = self._recording or Recording([], fitted.part)
        runs, part = recording.runs, as_part(target) if target else recording.part
        if part and fitted.part and fitted.part.turn:
            part = dataclasses.replace(part, turn=True)
        listed = list(dict.fromkeys(run.model for run in runs if run.model))
        if models is not None:
            listed = as_models(models)[0]
        elif isinstance(fitted, Delays) and fitted.source:
            listed = [fitted.source[1]]
        if runs and not listed:
            title = "Observations and their stand-in, by the load of the busiest queue"
            return reports.compare_replays(fitted, runs, title, seed)
        if listed and part:
            factors, n = checked_loads(loads), n or reports.runs_for_report(runs)
            return reports.compare_models(fitted, listed, part, factors, n, seed)
        if listed and isinstance(fitted, Delays):
            return reports.compare_delays(fitted, listed, n or COMPARED_RUNS, seed)
        if listed and fitted.networks:
            chosen = listed[:: len(listed) // 8 + 1] if models is None else listed
            return reports.compare_networks(fitted, chosen, n or 3, seed)
        raise ValueError("say what to compare with: compare(models, target)")

    def __repr__(self) -> str:
        fitted = self._fitted
        name = "queueing networks" if fitted.networks else fitted.shown
        facts = [fitted.summary()]
        if facts[0] and (names := dict.fromkeys(fitted.reads)):
            facts.append(f"follows {', '.join(names)}".replace(FEATURE, "feature "))
        details = f": {'; '.join(facts)}" if facts[0] else ""
        return f"<StandIn{' for ' * bool(name)}{name}{details}>"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_recording": None}

    def _value(self) -> str:
        return self._fitted._value()

    def _state(self) -> tuple[dict[str, Any], Arrays]:
        settings, arrays = self._fitted.state()
        has_model = isinstance(self._fitted, Delays) and self._fitted.source
        known = self._report or self._recording or has_model
        return settings | {"report": self.report.to_dict() if known else None}, arrays

    @classmethod
    def _restore(cls, settings: dict[str, Any], arrays: Arrays) -> Self:
        fitted = _KINDS[settings.get("method", "replay")].restore(settings, arrays)
        report = settings["report"] and FidelityReport(**settings["report"])
        return create(cls, _fitted=fitted, _report=report)


def _left_out(fitted: FittedStandIn) -> list[str]:
    """What the part does that its stand-in cannot, when it is attached by hand."""
    findings = fitted.findings
    doings = sorted(findings.obstacles)[:4]
    if fitted.method == "replay":
        doings += [
            f"competes with others for {n!r}" for n in sorted(findings.competing)
        ]
    if not doings:
        return []
    return [f"{fitted.shown} {', and '.join(doings)}, which its stand-in leaves out"]


def _untrusted(doubts: Sequence[str]) -> ValueError:
    return ValueError(
        f"the stand-in cannot be trusted here: {'; '.join(doubts[:4])}. Record runs that "
        "cover this and fit again; or, if you check it yourself, pass strict=False"
    )


def drawing_from(surrogate: Any, model: Model, output: str | None) -> StandIn:
    """What a surrogate's ``as_process`` returns."""
    names = surrogate.outputs
    if output is None and len(names) > 1:
        raise ValueError(f"say which output is the process: one of {names}")
    output = output or names[0]
    few = _delays(surrogate, model, output, 10, 0).durations.values
    n = max(10 * GENERATED // len(few), GENERATED_RUNS)
    return create(StandIn, _fitted=_delays(surrogate, model, output, n, 0))


def _delays(
    evaluator: Evaluator, model: Model, output: str, n: int, seed: int
) -> Delays:
    if not as_models(model)[1]:
        raise TypeError("a delay takes one model; give others to attach()")
    durations = Durations.sampled(evaluator, model, output, n, seed)
    source = evaluator, model, n, seed
    return Delays(output, durations, flat_parameters(model.params), source)
