"""The translation of Pyomo models into models.

Pyomo has no rules for convexity, so this package supplies them. `walker` turns each expression into a
`terms.Sum`, through the constructors in `algebra`, which recognise the usual spellings of convex
functions. `closing` resolves products into atoms and derives curvature and range. `emitter` batches the
atoms of one form into array nodes. `products` and `choices` write products with binaries, ordered sets and
domains with gaps by hidden variables. `abbreviations` keeps shared expressions from being copied, and
`memory` keeps unchanged ones from being walked again.
`audit` shares none of this: it evaluates the user's own expressions.
"""
