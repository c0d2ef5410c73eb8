"""Surrogates of whole models, and learned inputs."""
