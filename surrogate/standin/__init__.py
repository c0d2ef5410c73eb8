"""Stand-ins: learned processes that take the place of a part of a SimPy model."""
