"""The stations of a part as the rest of the model sees them."""
