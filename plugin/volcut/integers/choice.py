"""Which form the master approximates, which search runs on it, and why."""

from dataclasses import dataclass

from volcut.integers import bounding, guide, outer_approximation
from volcut.integers.oracle import Oracle
from volcut.options import Options
from volcut.planning.compiled import Compiled
from volcut_oracles.forms.conic import (
    QUADRATIC,
    is_better_cut,
    kept_and_cut,
    matrix_order,
    used_outside_objective,
    variables_under,
)
from volcut_oracles.forms.conic_atoms import has_kept_form
from volcut_oracles.forms.splitting import SplitForm
from volcut_oracles.graph import elementwise, reductions
from volcut_oracles.graph.compiler import Node
from volcut_oracles.model import Model, live_nodes
from volcut_oracles.support.tall import overloads_a_master

_FEW_INTEGERS = 100  # with more, HiGHS's tree is the better one even if it must start anew in each round
_FEW_LIFTED_INTEGERS = 32  # the same where the master can have all of the model
_DENSE = 4  # entries a row, from which terms tie their variables together
_SMOOTH = (*QUADRATIC, elementwise.Logistic, elementwise.Huber, elementwise.Exp, reductions.LogSumExp)


@dataclass(frozen=True)
class Choice:
    search: str
    reason: str
    takes_turns: bool = False


def _is_cut_among_many_integers(model: Model, node: Node) -> bool:
    if matrix_order(node) or not has_kept_form(node.atom):
        return is_better_cut(model, node)
    return overloads_a_master(node.args[0].size, variables_under(model, node.args))


def _is_cut_in_a_tree(model: Model, node: Node) -> bool:
    """A smooth fit or risk in the objective is cut at any height, since the guide finds each node's optimum."""
    is_smooth = isinstance(node.atom, _SMOOTH) or (isinstance(node.atom, reductions.Norm2) and len(node.slots) == 1)
    (rows, *_) = node.args
    is_dense = isinstance(node.atom, reductions.QuadForm) or rows.entries >= _DENSE * rows.size
    if is_smooth and is_dense and len(model.variables) <= guide.MOST_VARIABLES:
        return not used_outside_objective(model, live_nodes(model))[node.slots].any() or is_better_cut(model, node)
    return is_better_cut(model, node)


def _is_cut_beside_perspectives(model: Model, node: Node) -> bool:
    """The guide knows nothing of those, so it would miss the optimum of a sum of squares."""
    return is_better_cut(model, node) if isinstance(node.atom, QUADRATIC) else _is_cut_in_a_tree(model, node)


def master_form(compiled: Compiled) -> SplitForm:
    options = compiled.options
    model = compiled.presolved.model
    if compiled.shows_cuts or not model.is_disciplined:
        return SplitForm(model)
    is_few = len(model.integers) <= _FEW_INTEGERS
    if options.search == bounding.NAME or (is_few and options.search == "auto" and options.master == "HIGHS"):
        split = SplitForm(model, *kept_and_cut(model, _is_cut_in_a_tree))
        if split.is_whole or not any(isinstance(terms.node.atom, QUADRATIC) for terms in split.switched):
            return split
        return SplitForm(model, *kept_and_cut(model, _is_cut_beside_perspectives))
    return SplitForm(model, *kept_and_cut(model, is_better_cut if is_few else _is_cut_among_many_integers))


def choose_search(oracle: Oracle, options: Options) -> Choice:
    count = len(oracle.integers)
    if options.search != "auto":
        return Choice(options.search, "the options name it")
    if options.master != "HIGHS":
        return Choice(outer_approximation.NAME, "the options name a master")
    if oracle.is_linear:
        return Choice(outer_approximation.NAME, "the model is linear, and so its own master")
    if oracle.relaxes_nodes:
        cause = "a matrix variable calls" if oracle.needs_relaxing else "the many curved terms call"
        return Choice(bounding.NAME, f"{cause} for a continuous solve at each node")
    if oracle.split.switched and oracle.split.is_whole and count <= _FEW_INTEGERS and oracle.has_loose_integers:
        return Choice(bounding.NAME, "perspectives keep the tree small")
    if count <= _FEW_INTEGERS and not oracle.split.is_whole:
        return Choice(bounding.NAME, f"only {count} variables are integers, and the model is to be cut as it stands")
    if count <= _FEW_LIFTED_INTEGERS:
        return Choice(bounding.NAME, f"only {count} variables are integers", takes_turns=True)
    return Choice(outer_approximation.NAME, f"{count} variables are integers")
