"""Models, streams, samples and estimates: the types that every other package uses."""
