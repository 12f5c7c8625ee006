"""The cones that are kept whole in a barrier, with a file for each."""
