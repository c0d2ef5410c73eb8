"""Policies that turn today's conditions into a decision."""
