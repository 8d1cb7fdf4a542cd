"""Groups of components: the densities that define a model."""
