"""From traced runs to the stations, routes, times and arrivals of a network."""
