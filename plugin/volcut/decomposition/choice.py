"""Whether a model is taken apart, where, and why."""

from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from volcut.decomposition.stages import Stages, Table, take_apart
from volcut.loop.formulation import Form, Formulation
from volcut.options import Options
from volcut.planning.compiled import Compiled
from volcut_oracles.forms.conic_atoms import has_kept_form
from volcut_oracles.model import live_nodes
from volcut_oracles.structure.blocks import FIRST, LINKING, Split, find_split, odd_blocks
from volcut_oracles.support.arrays import Array
from volcut_oracles.support.errors import ModelError

_LEAST_VARIABLES = 5000  # HiGHS is quick on fewer, whatever their structure
_LEAST_ENTRIES = 60_000
_LEAST_BLOCKS = 50
_MOST_FIRST = 1000  # variables
_MOST_FIRST_IF_ASKED = 5000
_FEW_HIDDEN = 4  # tried first, or a hidden term of each block would join a named first stage to spare a linking row
_MOST_LINKED = 400
_MOST_INTEGERS = 100
_FIRST_SHARE = 0.1  # of all rows and columns
_GROUPS = {"kelley": 250, "search": 30, "centres": 10}


@dataclass(frozen=True)
class Choice:
    form: Formulation
    stages: Stages
    reason: str
    integers: Array
    """Among the first stage's variables."""


def is_asked(options: Options) -> bool:
    return options.decompose is not False and not isinstance(options.decompose, str)


def _hindrance(compiled: Compiled) -> str | None:
    model, program = compiled.presolved.model, compiled.program
    if program.can_only_be_cut or not all(has_kept_form(node.atom) for node in live_nodes(model)):
        return "it holds a black box, data in parts, or an atom with no conic form"
    return None if model.is_disciplined else "its convexity rests on your word, and not on the rules of composition"


def _is_promising(compiled: Compiled) -> bool:
    """From what costs next to nothing to know."""
    options, program = compiled.options, compiled.program
    is_plain = options.algorithm == "auto" and options.master == "HIGHS" and options.search == "auto"
    is_plain &= not (options.textbook or options.history or compiled.presolved.replays_cuts)
    is_large = program.n >= _LEAST_VARIABLES and program.entries >= _LEAST_ENTRIES
    has_few_integers = len(compiled.presolved.model.integers) <= _MOST_INTEGERS
    return is_plain and is_large and has_few_integers and program.is_piecewise_linear and not _hindrance(compiled)


def _settled(split: Split, table: Table, is_integer: Array, keeps_odd: bool) -> Split:
    """With the blocks in the first stage that hold integers, have no rows, or seem to belong there."""
    marked = np.bincount(split.rows[split.rows >= 0], minlength=split.count) == 0
    marked[split.columns[is_integer & (split.columns >= 0)]] = True
    split = split.without(marked) if marked.any() else split
    if not keeps_odd and split.count and (odd := odd_blocks(split, _MOST_FIRST)).any():
        split = split.without(odd)
    in_links = table.pattern[np.flatnonzero(split.rows == LINKING)].indices
    may_be_defined = in_links[(np.bincount(table.pattern.indices)[in_links] == 1) & ~is_integer[in_links]]
    if split.count and (np.delete(split.columns, may_be_defined) >= 0).all():  # the first stage needs a variable
        split = split.without(np.arange(split.count) == split.sizes.argmin())
    for row in np.flatnonzero(split.rows == LINKING):
        if (split.columns[table.pattern[[row]].indices] == FIRST).all():
            split.rows[row] = FIRST
    return split


def row_name(form: Formulation, row: int) -> str:
    return form.model.name(int(np.concatenate([block.duals for block in form.program.blocks])[row]))


def _refuse(form: Formulation, table: Table, is_first: Array, what: str) -> NoReturn:
    """It names a row in which a variable that is in many rows, and not in the first stage, meets one of a block."""
    pattern = table.pattern
    lengths = pattern.astype(float) @ ~is_first
    if found := find_split(pattern, _MOST_FIRST_IF_ASKED):
        ties = pattern.astype(float) @ ((found.columns == FIRST) & ~is_first)
        lengths = np.where((ties > 0) & (found.rows >= 0), lengths + lengths.max(), lengths)
    if not lengths.max(initial=0) > 1:
        raise ModelError(f"{what}: fewer than two blocks are left. Leave decompose out.")
    raise ModelError(
        f"{what}: {row_name(form, int(lengths.argmax()))} links what would be two blocks. "
        "Name all the variables that the blocks share in decompose, or leave that option out."
    )


def _asked_split(form: Formulation, table: Table, is_integer: Array, named: Array | None, own: Array) -> Split:
    """A variable that is not among the user's `own` cannot be named, and so joins the first stage where it must."""
    slots = form.model.variables[table.columns]
    is_first = np.isin(slots, named if named is not None else [])
    may_join = named is None or ~np.isin(slots, own)
    counts = (_MOST_FIRST_IF_ASKED,) if named is None else (_FEW_HIDDEN, _MOST_FIRST_IF_ASKED)
    splits = (find_split(table.pattern, most, is_named=is_first, may_join=may_join) for most in counts)
    if (found := next(filter(None, splits), None)) is None:
        what = "decompose=True finds no few variables that split the model"
        _refuse(form, table, is_first, what if named is None else "The variables in decompose do not split the model")
    if not (split := _settled(found, table, is_integer, keeps_odd=named is not None)).count:
        raise ModelError("Each block of the model holds an integer, so none can be an oracle. Leave decompose out.")
    return split


def _group_count(options: Options, has_integers: bool) -> int:
    """More always save passes, but each is a variable of the master, and costs a centre method a dimension."""
    if options.textbook:
        return 1
    return _GROUPS["centres" if options.algorithm not in ("auto", "kelley") else "search" if has_integers else "kelley"]


def choose(compiled: Compiled, named: Array | None) -> Choice | None:
    """`named` are the slots of the first stage, if the user gave it."""
    options, model = compiled.options, compiled.presolved.model
    if is_asked(options) and (hindrance := _hindrance(compiled)):
        raise ModelError(f"The model cannot be decomposed, since {hindrance}. Leave decompose out.")
    if options.decompose is False or not (is_asked(options) or _is_promising(compiled)):
        return None
    form = compiled.form(Form.SEPARABLE)
    integers = form.model.columns()[model.integers]
    table = Table.of(form.program, integers)
    is_integer = np.isin(table.columns, integers)
    if is_asked(options):
        split = _asked_split(form, table, is_integer, named, compiled.unknowns.slots)
    elif found := find_split(table.pattern, _MOST_FIRST, _LEAST_BLOCKS):
        split = _settled(found, table, is_integer, keeps_odd=False)
        in_first = np.count_nonzero(split.columns < 0) + np.count_nonzero(split.rows < 0)
        is_small = np.count_nonzero(split.columns < 0) <= _MOST_FIRST
        if split.count < _LEAST_BLOCKS or not is_small or in_first > _FIRST_SHARE * sum(table.pattern.shape):
            return None
    else:
        return None
    stages = take_apart(table, split, is_integer, _group_count(options, bool(len(integers))))
    if len(unfit := stages.link_rows[stages.links.kinds != 1]):
        if not is_asked(options):
            return None
        refuse_link(form, int(unfit[0]))
    if not is_asked(options) and not (stages.blocks.ties.nnz and len(stages.linked) <= _MOST_LINKED):
        return None
    reason = "the options ask for it" if is_asked(options) else "a pass over them should take far less than the whole"
    return Choice(form, stages, reason, np.flatnonzero(np.isin(stages.first_columns, integers)))


def refuse_link(form: Formulation, row: int) -> NoReturn:
    raise ModelError(
        f"The model cannot be decomposed: {row_name(form, row)} links the blocks. A row may do so only if it limits a "
        "sum that each block would make least anyway, as that of its costs. Give each block a share of the row as a "
        "variable of the first stage, or leave decompose out."
    )
