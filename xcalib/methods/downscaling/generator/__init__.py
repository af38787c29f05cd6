"""The weather generator of Yuan et al."""
