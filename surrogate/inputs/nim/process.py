"""A learned stochastic process, and the state of a path being generated."""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import Any

import numpy as np
import torch
from numpy.random import Generator
from scipy.special import ndtr, ndtri

from surrogate.inputs.nim.opening_hours import OpeningHours
from surrogate.inputs.observations import DataColumns, Scale
from surrogate.nn.recurrent.coding import Coding, PathSampler
from surrogate.nn.recurrent.compiled import NOISES, Weights, export
from surrogate.nn.recurrent.network import SequenceNetwork
from surrogate.nn.recurrent.scores import EDGE, NormalScores
from surrogate.nn.training import seeded_torch
from surrogate.storage import AnyArray, Arrays, set_weights, weights_of


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class InputProcess:
    """All that a NIM has learned.

    Attributes:
        starts: With differencing, the first rows of observed paths, of shape
            (paths, order, columns). Otherwise it is empty.
        longest: The rows in the longest observed path.
        hours: The opening hours of arrivals. The network's clock runs only in them.
    """

    columns: DataColumns
    coding: Coding
    network: SequenceNetwork
    scale: Scale
    local_scale: Scale
    starts: AnyArray
    independent: bool
    longest: int
    hours: OpeningHours | None = None

    @functools.cached_property
    def weights(self) -> Weights:
        """The network as the compiled step takes it."""
        return export(self.network)

    def begin(
        self,
        conditions: AnyArray | None = None,
        local_conditions: AnyArray | None = None,
        history: AnyArray | None = None,
        start: AnyArray | None = None,
    ) -> PathState:
        """One path, from standardised conditions and encoded history."""
        for what, value, scale in (
            ("conditions", conditions, self.scale),
            ("local_conditions", local_conditions, self.local_scale),
        ):
            if len(scale) and value is None:
                raise ValueError(
                    f"this NIM was fitted with {what}; draw from nim.given({what}=...)"
                )
        order = self.starts.shape[1]
        conditions = np.zeros((1, 0)) if conditions is None else conditions
        clock = 0.0 if start is None else float(start[0])
        hours, now = self.hours, np.array([clock])
        clock = clock if hours is None else hours.speed.total(clock)
        sampler = PathSampler(self.coding, self.weights, conditions, clock)
        if history is None or not len(history):
            starts = self.starts
            return PathState(
                sampler, local_conditions, starts, starts[:, :0], hours, now
            )
        if hours is not None:
            times = now + history[:, 0].cumsum()
            history = np.c_[hours.open_gaps(times, history[:, 0]), history[:, 1:]]
            now = times[-1:]
        if len(history) < order:
            raise ValueError(f"history needs {order} rows, to take differences of")
        done, local = len(history), local_conditions
        if local is not None and len(local) < done:
            raise ValueError(
                f"local_conditions has {len(local)} rows; it must cover the {done} of "
                "the history, and then the steps to draw"
            )
        changes = np.diff(history, order, axis=0)
        sampler.read(
            changes, done - order, None if local is None else local[order:done]
        )
        local = None if local is None else local[done:]
        latest = history[None, done - order :]
        return PathState(sampler, local, self.starts[:1, :0], latest, hours, now)

    def marginal(self, condition: AnyArray) -> NormalScores:
        """The distribution of one independent value, as a table to draw from at once.

        The latent variable is integrated out by Gauss-Hermite quadrature.
        """
        network, coding = self.network, self.coding
        (column,), (classes,) = coding.columns, coding.classes
        nodes, weights = np.polynomial.hermite_e.hermegauss(32)
        inputs = coding.describe(np.zeros((1, 1)), np.array([1]), np.zeros(1))
        with torch.no_grad():
            known = torch.tensor(np.c_[inputs, condition], dtype=torch.float32)
            context = network.first(torch.cat([network.lstm(known)[0], known], 1))
            latent = torch.tensor(nodes, dtype=torch.float32)
            mixture = network.decode(context + latent[:, None] * network.latent, known)
        logit, mean, sd = (part.double().numpy()[: classes or None] for part in mixture)
        shares = np.exp(logit - logit.max(axis=0))
        shares *= weights / weights.sum() / shares.sum(axis=0)
        if classes:
            return NormalScores.of_classes(shares.sum(axis=1))
        below = (shares * ndtr((column.knots[:, None, None] - mean) / sd)).sum(
            axis=(1, 2)
        )
        knots = np.maximum.accumulate(ndtri(below.clip(0, 1)).clip(-EDGE, EDGE))
        return NormalScores(knots, column.values, column.whole)

    def state(self) -> tuple[dict[str, Any], Arrays]:
        """Plain data and arrays for ``restore``."""
        settings = {
            "columns": dataclasses.asdict(self.columns),
            "coding": self.coding.to_dict(),
            "network": self.network.sizes,
            "scale": dataclasses.asdict(self.scale),
            "local_scale": dataclasses.asdict(self.local_scale),
            "independent": self.independent,
            "longest": self.longest,
        }
        if self.hours is not None:
            settings["hours"] = self.hours.to_dict()
        return settings, {**weights_of(self.network, "network."), "starts": self.starts}

    @classmethod
    def restore(cls, settings: dict[str, Any], arrays: Arrays) -> InputProcess:
        """The process that ``state`` described."""
        with seeded_torch(0):
            network = SequenceNetwork(*settings["network"])
        set_weights(network, arrays, "network.")
        hours = settings.get("hours")
        return cls(
            columns=DataColumns(**settings["columns"]),
            coding=Coding.from_dict(settings["coding"]),
            network=network,
            scale=Scale(**settings["scale"]),
            local_scale=Scale(**settings["local_scale"]),
            starts=arrays["starts"],
            independent=settings["independent"],
            longest=settings["longest"],
            hours=hours and OpeningHours.from_dict(hours),
        )


@dataclasses.dataclass
class PathState:
    """Paths under way. Arrays of rows have shape (paths, rows, columns).

    Attributes:
        sampler: The network's state.
        local: The local conditions of the steps to come.
        ready: With differencing, the opening rows that are yet to be handed out.
        latest: With differencing, the last rows, from which the next are summed.
        hours: The opening hours, if there are any.
        now: With them, the time of each path's last arrival.
    """

    sampler: PathSampler
    local: AnyArray | None
    ready: AnyArray
    latest: AnyArray
    hours: OpeningHours | None
    now: AnyArray

    @property
    def steps_left(self) -> float:
        """How far the local conditions reach."""
        return math.inf if self.local is None else len(self.local)

    def branch(self, n: int, rng: Generator) -> PathState:
        """``n`` independent continuations of the one path that has begun."""
        if self.ready.size:
            ready = latest = self.ready[rng.integers(len(self.ready), size=n)]
        else:
            ready = np.zeros((n, 0, self.ready.shape[2]))
            latest = self.latest.repeat(n, axis=0) if self.latest.size else ready
        return PathState(
            self.sampler.repeated(n),
            self.local,
            ready,
            latest,
            self.hours,
            self.now.repeat(n),
        )

    def advance(self, steps: int, rng: Generator) -> AnyArray:
        """The next rows of every path."""
        if steps > self.steps_left:
            raise ValueError(
                f"local_conditions cover {self.steps_left} steps to draw, not {steps}; "
                "pass a row for every step"
            )
        opening, self.ready = self.ready[:, :steps], self.ready[:, steps:]
        n, known, d = opening.shape
        local = None
        if self.local is not None:
            local = np.tile(self.local[known:steps], (n, 1))
            self.local = self.local[steps:]
        noise = rng.standard_normal((n * (steps - known) * d, NOISES))
        rows = self.sampler.generate(noise, steps - known, local)
        rows = rows.reshape(n, steps - known, d)
        if self.hours is not None:
            rows[..., 0] = self.hours.real_gaps(self.now, rows[..., 0])
            self.now = self.now + rows[..., 0].sum(axis=1)
        order = self.latest.shape[1]
        if not order:
            return rows
        for k in reversed(range(order)):
            rows = np.diff(self.latest, k, axis=1)[:, -1:] + rows.cumsum(axis=1)
        self.latest = np.concatenate([self.latest, rows], axis=1)[:, -order:]
        return np.concatenate([opening, rows], axis=1)
