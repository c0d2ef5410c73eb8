"""A design in the form in which the compiled step takes it."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from desim.core.types import Array


@dataclasses.dataclass(frozen=True, eq=False)
class EmbeddedDesign:
    """A design's embedding, its two time scales, and the speed of its clock.

    ``speeds`` gives that speed at some occupancies; see ``calibration``.
    """

    embedded: NDArray[np.float32]
    raw_time: float
    bottleneck: float
    speeds: Mapping[float, float] = dataclasses.field(default_factory=dict)

    @property
    def work(self) -> float:
        """The time that makes a rate of arrivals a load."""
        return self.bottleneck or self.raw_time

    @functools.cached_property
    def speed_by_count(self) -> Array:
        """The speed with 0, 1, 2, ... inside. The last holds for any more."""
        counts = sorted(self.speeds)
        if len(counts) < 2:
            return np.array([*self.speeds.values()] or [1.0])
        every = np.log(np.arange(math.ceil(counts[-1]) + 1).clip(1))
        return np.interp(every, np.log(counts), [self.speeds[n] for n in counts])
