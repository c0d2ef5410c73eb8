"""Agents whose decisions are learned."""
