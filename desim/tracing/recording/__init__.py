"""Recording what happens at each station while SimPy code runs."""
