"""Rounds of several points: which points to add to the method's own, and where to evaluate them."""
