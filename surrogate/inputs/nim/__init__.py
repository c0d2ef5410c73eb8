"""NIM, a neural model of an input process."""
