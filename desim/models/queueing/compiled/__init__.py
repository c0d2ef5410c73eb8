"""The event-list engine, in numba. It mirrors ``processes`` and ``desks``."""
