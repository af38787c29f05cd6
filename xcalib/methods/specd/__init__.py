"""Density correction with SPECD."""
