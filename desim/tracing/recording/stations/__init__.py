"""What is recorded at each kind of station."""
