"""Changes of form that make a model cheaper to solve, each with the way back for values and duals."""
