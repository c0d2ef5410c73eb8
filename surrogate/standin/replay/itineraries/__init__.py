"""The itineraries that a replay follows, and where they come from."""
