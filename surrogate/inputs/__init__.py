"""Inputs learned from data: values, arrivals and decisions."""
