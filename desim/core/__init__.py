"""The vocabulary that every other package speaks. It imports none of them."""
