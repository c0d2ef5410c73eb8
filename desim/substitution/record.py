"""Running models to collect the passages through one of their parts."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from types import CodeType
from typing import Any

import simpy

from desim.core.errors import unknown_name, whole_number
from desim.core.evaluator import Models
from desim.core.garbage import seldom_collected
from desim.core.global_state import GLOBAL_STATE, seeded_globals
from desim.core.io.progress import progress
from desim.core.model import Model, as_models
from desim.core.sealed import create
from desim.core.streams import Streams, derive_seed, resolve_seed
from desim.running.isolation import GeneratorSearch, isolated
from desim.substitution.checking.endless import counting_events
from desim.substitution.checking.version import noting_version
from desim.substitution.interception.diversion import (
    Arguments,
    Process,
    call_real,
    diverted,
)
from desim.substitution.networks import is_network
from desim.substitution.observations import network_run
from desim.substitution.part import Part, Target, as_part, name_of
from desim.substitution.passages import Passages
from desim.substitution.recording.arrival_scaling import scaled_arrivals
from desim.substitution.recording.calls import CallWatcher, active_environment
from desim.substitution.recording.spells import SHORTEST, PartState, Spells
from desim.substitution.recording.stores import StoreWatcher
from desim.substitution.recording.watcher import Enough
from desim.substitution.runs import RecordedRun, Recording
from desim.substitution.workload import bottleneck, raw_time
from desim.tracing.outputs import own_outputs
from desim.tracing.silence import silenced

Features = Callable[..., Any] | str | Sequence[str] | None

SUPPORT_ENTITIES = 300
RUNS, PASSAGES, EVENTS = 20, 20_000, 1_000_000  # of each model, by default
FEWEST = 1_000  # passages, however many events they take


@seldom_collected
def record(
    models: Models,
    target: Part | Target | None = None,
    n: int | None = None,
    *,
    seed: int | None = None,
    loads: Iterable[float] = (1.0,),
    spells: bool = False,
    features: Features = None,
) -> Passages:
    """Run each model ``n`` times, and note what entities do inside one part of it.

    Args:
        models: A model, or several that differ in what the stand-in should follow.
        target: A generator function, its qualified name, or a ``Part``. For a
            ``QueueingNetwork`` there is none: the whole network is the part.
        n: The runs of each model. Each has its own random numbers. By default 20, or
            as many as give 20,000 passages or a million events, if that is fewer.
        seed: The seed.
        loads: Factors on the rate of arrivals, which the runs take in turn.
        spells: Drive each run through spells of light load, bursts, overload and capped
            work. A D-GGMM knows only the traffic that it has seen, so it needs these.
            For a network, ``loads`` may give the range that the spells keep to.
        features: An entity's class: a function that takes the same arguments as the
            target (or the item), or names such as ``"patient.urgency"``. Without it,
            a fit tests which arguments and attributes matter.

    >>> class Ferry(Model):
    ...     def cross(self, env):
    ...         yield env.timeout(4)
    ...
    ...     def run(self, env, streams):
    ...         env.run(env.process(self.cross(env)))
    >>> record(Ferry(), Ferry.cross, n=3).stays
    array([4., 4., 4.])
    """
    listed, _ = as_models(models)
    most, seed = (
        RUNS if n is None else whole_number("n", n, least=1),
        resolve_seed(seed),
    )
    factors = checked_loads(loads)
    span = None if factors == [1] else (min(factors), max(factors))
    if spells and span and target is not None:
        raise ValueError(
            "spells set the load of a part themselves; pass spells or loads, not both"
        )
    if target is None and not all(map(is_network, listed)):
        raise TypeError(
            "say which part to record: a generator function of the model, its "
            "qualified name, or a desim.Part"
        )
    part = None if target is None else as_part(target)
    named = _feature_names(features)
    seeds = [derive_seed(seed, "record", index) for index in range(len(listed))]
    part = part and _by_turns_if_endless(listed[0], part, seeds[0])
    recording = Recording([], part, features=named or features)
    calls = number = 0
    with progress("Recording", most * len(listed)) as advance:
        for model, own_seed in zip(listed, seeds, strict=True):
            varying, first = Spells(span) if spells else None, len(recording.runs)
            for replication in range(most):
                streams = Streams(own_seed, replication)
                load = varying or factors[number % len(factors)]
                if part is None:
                    recording.runs.append(network_run(model, streams, load, number))
                else:
                    watcher = watcher_for(part, features)
                    _add_run(recording, model, watcher, streams, load)
                    calls += watcher.calls
                number += 1
                advance()
                may_stop = n is None and not spells and replication + 1 >= len(factors)
                if may_stop and _are_enough(recording.runs[first:]):
                    break
    if part and not recording.runs:
        raise never_entered(part, calls)
    for name in named:
        if not any(name in each.traits for each in recording):
            known = dict.fromkeys(t for each in recording for t in each.traits)
            raise unknown_name("feature", name, known)
    return create(Passages, _recording=recording)


def _add_run(
    recording: Recording,
    model: Model,
    watcher: CallWatcher | StoreWatcher,
    streams: Streams,
    load: float | Spells,
) -> None:
    """Record one more replication. The first also shows the version of its model."""
    with contextlib.ExitStack() as stack:
        if recording.version is None:
            recording.version = stack.enter_context(noting_version(model))
        recording.runs += watch(model, watcher, streams, load)[0]
    recording.findings.update(watcher.findings)


def _are_enough(runs: Sequence[RecordedRun]) -> bool:
    """Whether more runs would add little, or take long."""
    passages = sum(passage.whole for run in runs for passage in run.passages)
    events = sum({run.replication: run.events for run in runs}.values())
    return passages >= (FEWEST if events >= EVENTS else PASSAGES)


def _by_turns_if_endless(model: Model, part: Part, seed: int) -> Part:
    """One turn of a part's loop, if no call of its function ends and turns do."""
    if part.turn or part.target is None or _ends(model, part, seed) is not False:
        return part
    by_turns = dataclasses.replace(part, turn=True)
    with contextlib.suppress(ValueError):  # it may have no loop
        return by_turns if _ends(model, by_turns, seed) else part
    return part


def _ends(model: Model, part: Part, seed: int) -> bool | None:
    """Whether a call returns in a run, which stops there. None if there is no call."""
    found = None

    def divert(code: CodeType, arguments: Arguments, scope: Any) -> Process:
        nonlocal found
        found = found or False
        result = yield from call_real(code, arguments, scope)
        found = True
        Enough.stop(active_environment())
        return result

    with (
        contextlib.suppress(Enough),
        replication(model, Streams(seed)) as run,
        diverted(model, part, divert),
        quiet(),
    ):
        run()
    return found


def watcher_for(part: Part, features: Features) -> CallWatcher | StoreWatcher:
    """A watcher for one run."""
    kind = StoreWatcher if part.target is None else CallWatcher
    return kind(part, features if callable(features) else None)


@seldom_collected
def watch(
    model: Model,
    watcher: Any,
    streams: Streams,
    load: float | Spells = 1.0,
    *,
    most: float = math.inf,
    usual: float = math.inf,
) -> tuple[list[RecordedRun], dict[str, Any]]:
    """Run a model once: a ``RecordedRun`` for each Environment entered, and its outputs.

    A run is cut short, and has no outputs, once ``most`` entities have left the part.
    It fails if it takes far more than the ``usual`` events.
    """
    watcher.most, outputs = most, {}
    if isinstance(load, Spells):
        state = functools.partial(_part_state, watcher, load)
        load.begin(streams["spells"], state, can_close=True)
        watcher.on_leaving = load.departed
    with (
        contextlib.suppress(Enough),
        replication(model, streams, load, watcher.part) as run,
        counting_events(usual) as count,
        watching(model, watcher),
    ):
        outputs = run()
    factor = math.nan if isinstance(load, Spells) else load
    where = model, factor, streams.seed, streams.replication
    runs = []
    for env, (passages, servers, workload) in watcher.finish().items():
        start = watcher.starts.get(env, 0)
        seen = workload, count.events
        runs.append(RecordedRun(passages, start, env.now, servers, *where, *seen))
    return runs, outputs


def _part_state(watcher: Any, spells: Spells) -> PartState:
    """The part as it is now. Until enough have left, its scales are an earlier run's."""
    if not watcher.visits:
        return dataclasses.replace(spells.latest, entered=0, inside=0)
    env = watcher.visits[-1].env
    counts = len(watcher.visits), watcher.crowd[env, None]
    workload = watcher.meter.named(env, watcher.starts.get(env, 0), repr)
    if workload.entities < SHORTEST:
        return PartState(*counts, spells.latest.bottleneck, spells.latest.raw_time)
    graph = workload.graph()
    return PartState(*counts, bottleneck(graph), raw_time(graph))


@contextlib.contextmanager
def watching(model: Model, watcher: Any) -> Iterator[None]:
    """Keep a watcher's hooks in place for a block."""
    with contextlib.ExitStack() as stack:
        stack.callback(watcher.patches.undo)
        watcher.install()
        if watcher.part.target is not None:
            stack.enter_context(diverted(model, watcher.part, watcher.divert))
        yield


@contextlib.contextmanager
def replication(
    model: Model, streams: Streams, load: float | Spells = 1.0, part: Part | None = None
) -> Iterator[Callable[[], dict[str, Any]]]:
    """Yield a function that runs a model as the simulator would, at a load.

    The processes that serve only ``part`` keep their own pace.
    """
    spared = support_of(model, part) if part and load != 1 else ()
    with (
        GLOBAL_STATE,
        seeded_globals(0),
        isolated(model, GeneratorSearch()(model)) as ready,
        scaled_arrivals(load, spared),
    ):
        yield lambda: own_outputs(ready(streams), simpy.Environment(), streams)


@contextlib.contextmanager
def quiet() -> Iterator[None]:
    """Hide the prints and warnings of a run whose outputs the user never sees."""
    with silenced(), warnings.catch_warnings(action="ignore"):
        yield


@functools.lru_cache(maxsize=4)
def support_of(model: Model, part: Part) -> frozenset[int]:
    """The processes that serve only the part in a short run, by the order they start in."""
    watcher = watcher_for(part, None)
    with quiet():
        watch(model, watcher, Streams(0), most=SUPPORT_ENTITIES)
    return frozenset(watcher.support)


def checked_loads(loads: Iterable[float]) -> list[float]:
    """Factors on the rate of arrivals, as a list."""
    factors = list(loads) if isinstance(loads, Iterable) else [loads]
    if not factors or not all(0 < factor < math.inf for factor in factors):
        raise ValueError(f"loads is {loads!r}; pass positive factors, like (1, 1.3)")
    return [float(factor) for factor in factors]


def never_entered(part: Part, calls: int) -> ValueError:
    """The error for a part that no entity reached."""
    if part.target is None:
        return ValueError(f"no item was ever put into the store {part.enter!r}")
    if calls:
        return ValueError(
            f"{name_of(part)} was called {calls} times, but its own process never "
            f"released {part.after!r}; name a resource that it uses, or run longer"
        )
    return ValueError(
        f"{name_of(part)} was never called; check the name, and that the model enters "
        "it with `yield from` or env.process()"
    )


def _feature_names(features: Features) -> list[str]:
    if features is None or callable(features):
        return []
    return [features] if isinstance(features, str) else list(features)
