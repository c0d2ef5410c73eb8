"""The ``desim`` command."""
