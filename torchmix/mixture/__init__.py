"""Groups plus membership: the joint density of a unit and a component, bound to data."""
