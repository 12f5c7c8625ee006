"""Cones in Pyomo: a second-order cone from `pyomo.kernel`, and a matrix inequality from `volcut.psd`."""

import numpy as np
import pyomo.environ as pyo
import pyomo.kernel as pmo

import volcut

# Place a depot so that the sum of its distances to four towns is least.
TOWNS = [(0, 0), (6, 0), (4, 4), (0, 3)]
site = pmo.block()
site.east, site.north = pmo.variable(), pmo.variable()
site.distance = pmo.variable_list(pmo.variable() for _ in TOWNS)
site.cones = pmo.block_list(
    pmo.conic.quadratic.as_domain(distance, [site.east - east, site.north - north])
    for distance, (east, north) in zip(site.distance, TOWNS, strict=True)
)
site.total = pmo.objective(sum(site.distance))
pyo.assert_optimal_termination(pmo.SolverFactory("volcut").solve(site, options={"tol": 1e-8}))

print(f"depot at ({site.east.value:.3f}, {site.north.value:.3f}), total distance {pyo.value(site.total):.5f}")
# For the corners of a convex quadrilateral, the best site is where the diagonals cross.
assert np.allclose([site.east.value, site.north.value], [2, 2], atol=1e-3)
assert np.isclose(pyo.value(site.total), np.hypot(4, 4) + np.hypot(6, 3))

# Two correlations of three assets are known. How low can the third be?
AB, BC = 0.9, 0.7
model = pyo.ConcreteModel()
model.ac = pyo.Var(bounds=(-1, 1))
model.valid = pyo.Constraint(expr=volcut.psd([[1, AB, model.ac], [AB, 1, BC], [model.ac, BC, 1]]))
model.lowest = pyo.Objective(expr=model.ac)
pyo.assert_optimal_termination(pyo.SolverFactory("volcut").solve(model))

print(f"correlations of {AB} and {BC} force the third to be at least {model.ac.value:.5f}")
# Correlations are cosines of angles, and the third angle is at most the sum of the other two.
assert np.isclose(model.ac.value, np.cos(np.arccos(AB) + np.arccos(BC)), atol=1e-5)
