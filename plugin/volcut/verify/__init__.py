"""The judge: the only code that makes `optimal`, `infeasible` or `unbounded`.

Methods, masters, searches and presolve only propose. They hand over a `Certificate` of plain data, and `Judge` turns
that into a status and a bound, last of all and on the point that the user gets. This package imports none of them.
They may ask its functions on their way, and go on if the answer is no.

It takes on trust that the oracle's cuts are valid up to the rounding that they state, that the leaves of a tree
cover all whole points, and a bound whose source is "master".
"""
