"""Inferring entities, their routes and their streams from processes."""
