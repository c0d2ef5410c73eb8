"""Statistics, their estimates and their confidence intervals."""
