"""A stand-in that replays recorded itineraries through compiled queues."""
