"""Cones in a barrier, and their Newton system: what the analytic and the interior-point method share."""
