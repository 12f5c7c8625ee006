"""Newton query points, for models whose curvature is known."""
