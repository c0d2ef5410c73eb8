"""Noticing a model that sets its own seed, and so makes the same run again and again."""

from __future__ import annotations

import dis
import fractions
import functools
import itertools
import types
from collections.abc import Collection, Iterator

import numpy as np

from desim.core.errors import IdenticalRunsWarning, warn
from desim.core.model import Model
from desim.core.samples import Samples
from desim.core.types import Array
from desim.core.user_code import is_model_code, names_in
from desim.running.dependencies import Dependencies

_MOST_MODELS = 20
_SEEDING = frozenset({"seed", "default_rng", "RandomState", "Random", "Generator"})
_NAMES = ("LOAD_ATTR", "LOAD_METHOD", "LOAD_GLOBAL")
_VALUES = ("LOAD_CONST", "LOAD_SMALL_INT", "LOAD_GLOBAL")
_CALLS = ("CALL", "CALL_KW")
_PADDING = ("EXTENDED_ARG", "PUSH_NULL", "PRECALL", "KW_NAMES")


def check_runs_differ(samples: Samples, ignored_streams: Collection[int]) -> None:
    """Warn if foreign code, or a model that left its streams alone, repeats itself."""
    suspects = (
        i
        for i, model in enumerate(samples.models)
        if samples.counts[i] > 1 and (i in ignored_streams or model._may_reseed())
    )
    chosen = list(itertools.islice(suspects, _MOST_MODELS))
    identical = []
    for i in chosen:
        runs = {name: samples.table(name)[i, : samples.counts[i]] for name in samples}
        same = {name: row[0] for name, row in runs.items() if _is_constant(row)}
        # A timing, or draws from another generator, may vary all the same. But a
        # formula is constant too, so here the code must show a fixed seed.
        drawn = [name for name, value in same.items() if _looks_drawn(value)]
        if drawn and any(map(_fixes_a_seed, _code_of(samples.models[i]))):
            _warn(f"all replications give the same {drawn[0]!r}")
            return
        if not same or len(same) < len(runs):
            continue
        # A few whole numbers can be equal by chance.
        fractional = any(np.any(value > np.floor(value)) for value in same.values())
        identical.append(samples.counts[i] >= 5 or fractional)
    every = len(identical) == len(chosen) and any(identical)
    if every and _may_seed(samples.models[chosen[0]]):
        _warn("all replications are identical")


def _is_constant(runs: Array) -> bool:
    return bool(((runs == runs[0]) | np.isnan(runs) & np.isnan(runs[0])).all())


def _looks_drawn(value: Array) -> bool:
    """Whether a number, or a path's last, is no simple fraction, as a price would be."""
    for number in np.asarray(value)[np.isfinite(value)][-1:].tolist():
        simple = fractions.Fraction(number).limit_denominator(10_000)
        return bool(abs(number - simple) > 1e-13 * abs(number))
    return False


def _may_seed(model: Model) -> bool:
    """Whether its code is foreign or speaks of seeds; else it is just deterministic."""
    return model._may_reseed() or any(
        not _SEEDING.isdisjoint(names_in(code).words) for code in _code_of(model)
    )


def _code_of(model: Model) -> Iterator[types.CodeType]:
    for _, value, _ in Dependencies([model], quick=True):
        if type(value) is types.FunctionType and is_model_code(value.__globals__):
            yield value.__code__


@functools.lru_cache(maxsize=4096)
def _fixes_a_seed(code: types.CodeType) -> bool:
    """Whether it has a call like ``seed(42)`` or ``default_rng(RANDOM_SEED)``."""
    steps = [s for s in dis.get_instructions(code) if s.opname not in _PADDING]
    for name, argument, call in zip(steps, steps[1:], steps[2:], strict=False):
        fixed = type(argument.argval) is int or str(argument.argval).isupper()
        named = name.opname in _NAMES and name.argval in _SEEDING
        if named and fixed and argument.opname in _VALUES and call.opname in _CALLS:
            return True
    inner = [each for each in code.co_consts if isinstance(each, types.CodeType)]
    return any(map(_fixes_a_seed, inner))


def _warn(what: str) -> None:
    warn(
        f"{what}, so the interval says nothing of chance. If the model is random, it "
        "sets its own seed: draw from its streams, let it take a seed argument (see "
        "seed_argument in desim.wrap), or remove the call that seeds it",
        IdenticalRunsWarning,
    )
