"""Complete spatial calibration, after Huang et al. (2019)."""
