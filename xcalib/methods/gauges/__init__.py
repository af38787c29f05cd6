"""Downscaling to gauges by daily regressions on the SPDE interpolation, after Zhang et al."""
