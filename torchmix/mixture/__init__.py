"""The model: groups of components, and the weights that mix them."""
