"""The volumetric method: its practical and textbook forms, and its choice of query points."""
