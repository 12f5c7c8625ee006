"""The translation of CVXPY problems into models."""
