"""How users reach the solver: CVXPY, Pyomo, and the calls for plain functions."""
