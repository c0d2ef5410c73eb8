"""Finding the routes, staff and delays of a process in its event log."""
