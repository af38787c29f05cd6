"""The correction methods, one package each."""
