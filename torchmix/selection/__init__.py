"""Choosing the number of components and the model."""
