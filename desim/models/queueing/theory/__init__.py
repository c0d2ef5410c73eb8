"""What theory says of a network before it is run: flows, loads and a graph."""
