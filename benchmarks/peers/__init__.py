"""Other libraries, given the same problems as desim."""
