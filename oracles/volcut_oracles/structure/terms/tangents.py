"""Tangents that touch each term at a point of its own, chosen for a Newton step.

A smooth term gets the slope that its Hessian predicts after the step, and a kink the slope of its share. `of_rows`
has an array for each set of kinks: the shares of its terms, or the multipliers of its constraints.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial

from volcut_oracles.graph.tape import Choices
from volcut_oracles.oracle.program import Program
from volcut_oracles.structure.terms.kinked import tangent_with
from volcut_oracles.structure.terms.sums import SumsAt
from volcut_oracles.support.arrays import Array


def chosen_tangents(program: Program, at: SumsAt, step: Array, of_rows: Sequence[Array]) -> Choices:
    nodes = program.graph.nodes
    choices = {each.term.source: partial(each.tangent_after, step[: at.sums.variables]) for each in at.curved}
    shares = defaultdict(list)
    for kinks, own in zip(at.sums.kinks, of_rows, strict=True):
        if kinks.source is not None:
            shares[kinks.source].append(own)
    return choices | {source: partial(tangent_with, nodes[source - 1].atom, own) for source, own in shares.items()}
