"""The compiled model: answering a point, making cuts, repairing a point, and the way back for duals."""
