"""How looping processes divide their time between work and waiting."""
