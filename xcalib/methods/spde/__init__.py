"""The non-stationary SPDE model on the sphere, after Zhang et al."""
