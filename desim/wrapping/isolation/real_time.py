"""Skipping the pauses by which a script slows its simulation down for a viewer."""

from __future__ import annotations

import inspect
import sys
import time
from collections.abc import Callable, Mapping
from typing import Any

import simpy
import simpy.rt

from desim.tracing.patching import Patches


def skip_pauses(patches: Patches, builtins: Mapping[str, Any]) -> None:
    """Run real-time Environments at full speed, and skip ``time.sleep`` in processes.

    Only the code that has these ``builtins`` is affected by the second.
    """

    def without_pause(real: Callable[[float], None]) -> Callable[[float], None]:
        def sleep(seconds: float) -> None:
            caller = sys._getframe(1)
            is_process = caller.f_code.co_flags & inspect.CO_GENERATOR
            if not (is_process and caller.f_builtins is builtins):
                real(seconds)

        return sleep

    patches.wrap(time, "sleep", without_pause)
    patches.set(simpy.rt.RealtimeEnvironment, "step", _step)


def _step(env: simpy.Environment) -> None:
    simpy.Environment.step(env)
