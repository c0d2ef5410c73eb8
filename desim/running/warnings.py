"""The warnings of running a study."""

from desim.core.errors import DesimWarning


class WorkerWarning(DesimWarning):
    """The runs could not be made where they were asked for."""


class StoreWarning(DesimWarning):
    """A store could not be written, or a damaged file in it was set aside."""
