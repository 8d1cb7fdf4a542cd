"""Groups of components, and the solvers that do their part of an EM iteration."""
