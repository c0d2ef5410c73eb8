"""The warnings of output analysis."""

from __future__ import annotations

from desim.core.errors import DesimWarning


class ShortRunWarning(DesimWarning):
    """A run is too short to show its steady state."""


class PrecisionWarning(DesimWarning):
    """The precision that was asked for was not reached."""


class ControlWarning(DesimWarning):
    """A control variate does not have the mean that it is said to have."""
