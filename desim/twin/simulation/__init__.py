"""A twin as a QueueingNetwork, and its runs on that network's engines."""
