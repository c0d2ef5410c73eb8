"""The part of a space that a local search looks at."""

from __future__ import annotations

import numpy as np

from desim.core.types import Array
from desim.optimize.space.coders import ChoiceCoder
from desim.optimize.space.coding import CodedSpace
from desim.optimize.space.moves import neighbours, pull_back
from desim.optimize.space.sampling import distinct

SIGNAL = 1.0  # the signal-to-noise ratio that the box aims for along each axis


class Box:
    """A box around a centre, in coordinates that run from 0 to 1.

    A variable that starts at or near zero is on a logarithmic scale: the step from one
    server to two matters more than that from seven to eight.

    Attributes:
        radius: The half-width along each column that has an order.
    """

    def __init__(self, space: CodedSpace) -> None:
        self.space = space
        self.centre = (space.low + space.high) / 2
        self.radius = np.ones(space.width)
        self._spans = np.where(space.free, space.high - space.low, 1.0)
        amounts = space.ordered & (space.low >= 0)
        for name, coder in space.coders.items():
            amounts[space.columns[name]] &= not isinstance(coder, ChoiceCoder)
        self._log_factor = np.where(
            amounts, 1 / (np.abs(space.low) / self._spans + 0.1), 1e-3
        )
        self._momentum = np.zeros(space.width)

    @property
    def ends(self) -> tuple[Array, Array]:
        """The least and the greatest value of each column."""
        space, middle = self.space, self.unit(self.centre)
        radius = np.where(space.ordered, self.radius, 1.0)
        low = np.minimum(self._from_unit(middle - radius), self.centre - space.discrete)
        high = np.maximum(
            self._from_unit(middle + radius), self.centre + space.discrete
        )
        return space.snap(low), space.snap(high)

    @property
    def reach(self) -> Array:
        """The half-width of the box in each feature."""
        return np.concatenate(
            [
                np.minimum(self.radius[self.space.columns[name]], 0.5)
                if coder.ordered
                else np.full(coder.feature_width, 0.7)
                for name, coder in self.space.coders.items()
            ]
        )

    def unit(self, designs: Array) -> Array:
        """Designs in the box's coordinates."""
        shares = (designs - self.space.low) / self._spans
        return np.log1p(self._log_factor * shares) / np.log1p(self._log_factor)

    def features(self, designs: Array) -> Array:
        """The space's features, on the box's scales."""
        scaled = self.space.low + self._spans * self.unit(designs)
        return self.space.features(np.where(self.space.ordered, scaled, designs))

    def distances(self, designs: Array) -> Array:
        """How many radii from the centre the designs are, along each column."""
        away = np.abs(self.unit(designs) - self.unit(self.centre))
        return np.where(self.space.ordered, away / self.radius, 0.5 * (away > 0))

    def spread(self, designs: Array) -> Array:
        """Map designs that fill the space evenly to ones that fill the box evenly."""
        space = self.space
        scaled = space.snap(self._from_unit((designs - space.low) / self._spans))
        scaled = np.where(space.ordered, scaled, designs)
        return np.where(space.allows(scaled)[:, None], scaled, designs)

    def scatter(self, n: int, rng: np.random.Generator) -> Array:
        """Up to ``n`` allowed designs in the box, denser near its centre."""
        space, shape = self.space, (n, self.space.width)
        offsets = self.radius * np.clip(0.55 * rng.standard_normal(shape), -1, 1)
        # Reflected at the space's faces, where models are often at their worst.
        units = 1 - np.abs(1 - np.abs(self.unit(self.centre) + offsets))
        origins = np.repeat(self.centre[None], n, axis=0)
        unordered = space.free & ~space.ordered
        for _ in range(2 * unordered.any()):
            other = neighbours(space, origins, rng, among=unordered)
            origins = np.where(rng.random((n, 1)) < 0.6, other, origins)
        points = np.where(
            space.ordered, np.clip(self._from_unit(units), *self.ends), origins
        )
        return distinct(pull_back(space, origins, points))

    def faces(self) -> Array:
        """The middle of each low face, then of each high one, as far as is allowed."""
        along = np.diag(self.space.ordered)
        faces = np.vstack([np.where(along, end, self.centre) for end in self.ends])
        return pull_back(self.space, np.broadcast_to(self.centre, faces.shape), faces)

    def move(self, centre: Array) -> None:
        """Go to a new centre, and update each column's momentum."""
        step = (self.unit(centre) - self.unit(self.centre)) / self.radius
        self.centre, self._momentum = (
            centre,
            0.5 * self._momentum + np.clip(step, -1, 1),
        )

    def resize(self, signal: Array, least: float) -> None:
        """Shrink along axes with a high signal-to-noise ratio; grow where it keeps moving.

        ``least`` is the smallest radius for a real variable.
        """
        factor = np.where(
            signal > SIGNAL, 0.75, np.where(signal < SIGNAL / 3, 1.05, 0.95)
        )
        speed = np.abs(self._momentum)
        factor = np.where(speed > 1.1, 1.4, np.where(speed > 0.6, 1.0, factor))
        whole = np.abs(self.unit(self.centre + 1.0) - self.unit(self.centre))
        floor = np.where(self.space.discrete, 1.4 * whole, least)
        self.radius = np.clip(self.radius * factor, floor, 1.0)

    def _from_unit(self, units: Array) -> Array:
        shares = np.expm1(np.log1p(self._log_factor) * units) / self._log_factor
        return self.space.low + self._spans * shares
