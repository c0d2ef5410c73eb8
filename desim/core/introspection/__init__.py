"""Reading the code and values of a model, to copy and compare them."""
