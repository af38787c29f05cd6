"""Places on the sphere, on plain arrays."""
