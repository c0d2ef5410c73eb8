"""An agent's situations as features, and training data from random decisions."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from desim.core.errors import unknown_name
from desim.core.limits import checked_size
from desim.core.streams import resolve_seed
from desim.models.queueing.parts import Situation
from surrogate.encoding.parameters import Row, flatten
from surrogate.inputs.observations import refuse_misread_numbers
from surrogate.storage import AnyArray

MAX_FEATURES = 2000
_SEEN = ("kind", "station", "waiting", "busy", "servers")


class Experience(NamedTuple):
    """Decisions made at random, and what became of each customer.

    Attributes:
        situations: What the customer saw.
        actions: What it did.
        remaining: The time from the decision until it left.
        outcomes: How it left, as in ``QueueingNetwork.customers``.
    """

    situations: list[Situation]
    actions: list[Any]
    remaining: AnyArray
    outcomes: AnyArray


def observe(situation: Any) -> Row:
    """A situation as numbers under dotted names; text is a 1 under ``"name=text"``.

    >>> observe({"waiting": {"a": 2}, "kind": "urgent"})
    {'waiting.a': 2.0, 'kind=urgent': 1.0}
    """
    if isinstance(situation, Situation):
        situation = {name: getattr(situation, name) for name in ("time", *_SEEN)}
    elif not hasattr(situation, "items"):
        situation = dict(enumerate(np.atleast_1d(situation).tolist()))
    return flatten({str(name): value for name, value in situation.items()})


def tabulate(situations: Any) -> tuple[list[str], AnyArray]:
    """The names of the features that vary, and a table with a row a situation."""
    if hasattr(situations, "columns"):
        for name, column in situations.items():
            if column.dtype.kind == "O":
                refuse_misread_numbers(column, str(name))
        situations = situations.to_dict("records")
    elif isinstance(situations, Mapping):
        columns = zip(*situations.values(), strict=True)
        situations = [dict(zip(situations, row, strict=True)) for row in columns]
    situations = list(situations)
    rows = [observe(situation) for situation in situations]
    names = list(dict.fromkeys(name for row in rows for name in row))
    if situations and isinstance(situations[0], Situation):
        names.remove("time")  # a longer run would leave its range
    if len(names) > MAX_FEATURES:
        raise ValueError(
            f"the situations have {len(names)} features and categories, over the limit "
            f"of {MAX_FEATURES}; drop identifiers and time stamps"
        )
    vectors = [vector(row, names) for row in rows]
    table = np.array(vectors).reshape(len(rows), len(names))
    varies = (table != table[:1]).any(axis=0)
    return np.array(names)[varies].tolist(), table[:, varies]


def vector(row: Row, names: Sequence[str]) -> list[float]:
    """The named features of one situation. An absent category is zero."""
    try:
        return [row.get(name, 0.0) if "=" in name else row[name] for name in names]
    except KeyError as error:
        (name,) = error.args
        for other in row:
            if other.startswith(f"{name}="):
                value = other.partition("=")[2]
                raise ValueError(f"{name} is {value}; pass a finite number") from None
        raise unknown_name("feature", name, row) from None


def category(row: Row, name: str) -> str:
    """A situation's ``"name=text"``."""
    for feature in row:
        if feature.startswith(f"{name}="):
            return feature
    raise unknown_name("feature", name, row)


@dataclasses.dataclass(frozen=True)
class _Explorer:
    """A rule that acts at random and records its decisions."""

    actions: tuple[Any, ...]
    decisions: list[tuple[Situation, Any]] = dataclasses.field(compare=False)

    def __call__(self, situation: Situation) -> Any:
        action = self.actions[situation.rng.integers(len(self.actions))]
        self.decisions.append((situation, action))
        return action

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self


def explore(
    build: Callable[[Any], Any], actions: Sequence[Any], n: int, seed: int | None
) -> Experience:
    """See ``Agent.explore``."""
    if isinstance(actions, str) or len(actions) < 2:
        raise ValueError(f"actions is {actions!r}; pass a list of two or more")
    rule, seed = _Explorer(tuple(actions), []), resolve_seed(seed)
    network, found = build(rule), []
    if not hasattr(network, "customers"):
        raise TypeError("build must return a QueueingNetwork that uses the given rule")
    for replication in range(checked_size("n", n, least=1)):
        rule.decisions.clear()
        customers = network.customers(seed=seed, replication=replication)
        by_entity = dict(zip(customers.entity, customers.itertuples(), strict=True))
        for situation, action in rule.decisions:
            customer = by_entity.get(situation.entity)
            if customer is None or math.isnan(customer.left):
                break  # of later customers only the quick have left, which would mislead
            remaining = customer.left - situation.time
            found.append((situation, action, remaining, customer.outcome))
    if not found:
        raise ValueError(
            "no customer met the rule and then left; is it in the network?"
        )
    situations, chosen, times, outcomes = zip(*found, strict=True)
    return Experience(
        list(situations), list(chosen), np.array(times), np.array(outcomes)
    )
