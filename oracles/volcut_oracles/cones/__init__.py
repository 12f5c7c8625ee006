"""The sets in which a constraint's expression must lie, each with its separation routine."""

from volcut_oracles.cones.base import Cone, Separation
from volcut_oracles.cones.epigraph import Epigraph
from volcut_oracles.cones.exponential import Exponential
from volcut_oracles.cones.linear import Orthant, Zero
from volcut_oracles.cones.parabolic import Parabolic
from volcut_oracles.cones.power import PowerCone
from volcut_oracles.cones.second_order import SecondOrder
from volcut_oracles.cones.semidefinite import Semidefinite
from volcut_oracles.cones.switched import SwitchedTerm

__all__ = [
    "Cone",
    "Epigraph",
    "Exponential",
    "Orthant",
    "Parabolic",
    "PowerCone",
    "SecondOrder",
    "Semidefinite",
    "Separation",
    "SwitchedTerm",
    "Zero",
]
