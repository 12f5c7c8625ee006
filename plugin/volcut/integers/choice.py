"""Which form the master approximates, which search runs on it, and why."""

from volcut.driver.compiled import Compiled
from volcut.integers import branch_and_cut, outer_approximation
from volcut.integers.oracle import Oracle, is_too_tall_for_master
from volcut.options import Options
from volcut_oracles.graph.compiler import Node
from volcut_oracles.model import Model
from volcut_oracles.presolve.conic import is_better_cut, kept_and_cut, matrix_order, variables_under
from volcut_oracles.presolve.conic_atoms import has_kept_form
from volcut_oracles.presolve.splitting import SplitForm

_FEW_INTEGERS = 100  # with more, HiGHS's tree is the better one even if it must start anew in each round


def _is_cut_among_many_integers(model: Model, node: Node) -> bool:
    if matrix_order(node) or not has_kept_form(node.atom):
        return is_better_cut(model, node)
    return is_too_tall_for_master(node.args[0].size, variables_under(model, node.args))


def master_form(compiled: Compiled, options: Options, shows_cuts: bool) -> SplitForm:
    model = compiled.presolved.model
    if shows_cuts or not model.is_disciplined:
        return SplitForm(model)
    may_branch = len(model.integers) <= _FEW_INTEGERS and options.master == "HIGHS"
    may_branch &= options.search != outer_approximation.NAME
    return SplitForm(model, *kept_and_cut(model, is_better_cut if may_branch else _is_cut_among_many_integers))


def choose_search(oracle: Oracle, options: Options) -> tuple[str, str]:
    count = len(oracle.integers)
    if options.search != "auto":
        return options.search, "the options name it"
    if options.master != "HIGHS":
        return outer_approximation.NAME, "the options name a master"
    if oracle.is_linear:
        return outer_approximation.NAME, "the model is linear, and so its own master"
    if count > _FEW_INTEGERS:
        return outer_approximation.NAME, f"{count} variables are integers"
    if not oracle.split.is_whole or oracle.program.is_opaque:
        return branch_and_cut.NAME, f"only {count} variables are integers, and the oracle cannot be lifted"
    return outer_approximation.NAME, "all of the model can be lifted"
