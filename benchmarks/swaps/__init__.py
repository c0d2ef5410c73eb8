"""Stand-ins in the place of a part."""
