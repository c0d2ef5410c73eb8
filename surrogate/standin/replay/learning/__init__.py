"""The network that fits itineraries to the design and the entity."""
