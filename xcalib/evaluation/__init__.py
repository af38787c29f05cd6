"""Scores that compare a run with observations."""
