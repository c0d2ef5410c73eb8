"""Refusing sizes that no machine could hold, before any work is done."""

from __future__ import annotations

from typing import Any

from desim.core.errors import MAX_RUNS, whole_number

MAX_DESIGNS = 10**7  # each is a Python object, with its row of features


def checked_size(name: str, value: Any, *, least: int = 0, most: int = MAX_RUNS) -> int:
    """Return ``value`` as an int, or say why it is no size between these limits."""
    size = whole_number(name, value, least=least)
    if size > most:
        raise ValueError(
            f"{name} is {size:,}, and the limit is {most:,}, because all the results "
            "are kept in memory; lower it"
        )
    return size
