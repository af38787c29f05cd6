"""Downscaling onto a finer grid."""
