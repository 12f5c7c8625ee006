"""Operator splitting, for matrices that are large on both sides. A step costs one eigendecomposition of each."""
