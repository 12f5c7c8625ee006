"""Kelley's method as its paper states it: every cut is kept for good.

Source: J. E. Kelley, "The cutting-plane method for solving convex programs", J. SIAM 8 (1960).
"""

from volcut.masters.base import Vertex
from volcut.methods.kelley.practical import Kelley


class TextbookKelley(Kelley):
    def _drop_idle(self, vertex: Vertex) -> None:
        """The proof of convergence needs all cuts."""
