"""The velocity of a climate, from a random field of levels and trends, after Li and Hu."""
