"""Checks of a fit, and the automatic choice of a model."""
