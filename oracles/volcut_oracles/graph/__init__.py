"""The vectorised expression graph.

A model is built from `Affine` expressions over numbered slots. A slot holds a variable or one output
of a node, and a node applies an `Atom` to affine expressions. `Graph` compiles these once: it fuses
nodes of the same form and picks a dense or sparse kernel for each linear map. A `Tape` then holds one
evaluation and pulls weights on any expression back to the variables.

The subgradients are our own: CVXPY's `Expression.grad` is far slower than the two products needed, and some atoms
lack it.
"""
