"""Fine cells drawn in Vecchia order, given the corrected coarse field."""
