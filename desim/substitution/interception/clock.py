"""Keeping SimPy's clock a number where a model draws its delays as arrays of one value."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import simpy

from desim.tracing.patching import Patches


def scalar_delays(
    patches: Patches, on_array: Callable[[], None] = lambda: None
) -> None:
    """Turn such delays into numbers, and call ``on_array`` for each."""

    def make(inner: Callable[..., None]) -> Callable[..., None]:
        def __init__(timeout: Any, env: Any, delay: Any, value: Any = None) -> None:
            if type(delay) is np.ndarray:
                on_array()
                delay = delay.item()
            inner(timeout, env, delay, value)

        return __init__

    patches.wrap(simpy.Timeout, "__init__", make)
