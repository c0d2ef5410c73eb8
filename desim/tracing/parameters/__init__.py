"""The capacities and factors that can be set in any traced model."""
