"""A fitted model as labels and a list of layers, and the loops that score and draw with it."""
