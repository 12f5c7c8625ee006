"""The cones that the analytic method keeps whole in its barrier, with a file for each."""
