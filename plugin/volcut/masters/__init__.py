"""Solvers of the linear master problems: HiGHS, and the others through CVXPY."""
