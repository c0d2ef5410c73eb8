"""The warning of the readers of tables and logs."""

from desim.core.errors import DesimWarning


class DataWarning(DesimWarning):
    """Part of a file was left out, or was read on an assumption."""
