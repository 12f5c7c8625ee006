"""The compiled model: answering a point, making cuts, and the way back for duals."""
