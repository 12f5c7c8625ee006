"""The form of the model that a search's master approximates, and the calls of its oracle."""

from functools import cached_property

import numpy as np

from volcut.loop.formulation import Form, Formulation
from volcut.loop.monitor import Monitor
from volcut.planning.compiled import Compiled
from volcut_oracles.cones import Semidefinite, SwitchedTerm
from volcut_oracles.external.black_boxes import SetBox
from volcut_oracles.forms.splitting import SplitForm
from volcut_oracles.oracle.program import Answer, Program
from volcut_oracles.oracle.repairs import with_zero_numerators
from volcut_oracles.support.arrays import Array
from volcut_oracles.support.tall import overloads_a_master

_LEAST_CUT_LIMIT = 20  # with few variables, further cuts cost less than further rounds
_LEAST_RELAXED_ORDER = 16  # from here on a continuous solve at each node beats the linear programs,
_ORDER_AN_INTEGER = 2  # if the tree is small; with an integer for each row, as in sparse PCA, it does not
_LEAST_CURVED = 500  # terms, from which it does for a model with
_FEW_INTEGERS = 32  # at most so many integers;
_LEAST_SWITCHED = 80  # and from which it does with perspectives, which keep the tree small,
_FEW_TIES = 30  # unless more rows than these hold several integers
_WHOLE = 1e-9  # the distance within which a value is taken for its integer


class Oracle:
    """The master's variables start with those of `unlifted`, which decides about points."""

    def __init__(self, compiled: Compiled, split: SplitForm, monitor: Monitor) -> None:
        self._monitor = monitor
        self.model = model = compiled.presolved.model
        self.split = split
        self.unlifted = compiled.program
        self.form = compiled.form(Form.OWN)
        if split.model is not model:
            self.form = Formulation(split.model, Program(split.model), Form.OWN, compiled.options.executor)
        self.program = program = self.form.program
        self.integers = np.sort(model.columns()[model.integers])
        self.row_blocks = [
            index
            for index, block in enumerate(program.blocks)
            if index in program.equality_blocks()
            or (block.is_polyhedral and not overloads_a_master(block.count, program.n))
        ]
        """Those that the master holds whole."""
        self.has_curved_constraints = len(self.row_blocks) < len(program.blocks)
        self.is_linear = not (program.levels or self.has_curved_constraints)
        self._sets = [box for box in program.boxes if isinstance(box, SetBox)]
        is_free = compiled.options.algorithm in ("auto", "analytic") and compiled.options.master == "HIGHS"
        may_relax = is_free and compiled.options.search != "outer_approximation" and not compiled.shows_cuts
        may_relax &= split.is_whole and not program.can_only_be_cut
        self.needs_relaxing = may_relax and self._has_matrix_variable()
        """Whether the master gets no cuts, since they would be too many and too weak."""
        self.relaxes_nodes = self.needs_relaxing or (may_relax and self._gains_by_relaxing())
        """Whether each node is bounded by its continuous relaxation. A search gives that up if those solves fail."""

    def _gains_by_relaxing(self) -> bool:
        """Many curved terms take many rounds of cuts at a node. Then the tree must promise to be small."""
        program = self.program
        curved = sum(block.count for index, block in enumerate(program.blocks) if index not in self.row_blocks)
        if not any(isinstance(block.cone, SwitchedTerm) for block in program.blocks):
            return curved >= _LEAST_CURVED and len(self.integers) <= _FEW_INTEGERS
        return curved >= _LEAST_SWITCHED and self.has_loose_integers

    @cached_property
    def has_loose_integers(self) -> bool:
        """Whether few rows tie integers together. Where many do, HiGHS's own cuts and presolve count for more."""
        rows = (self.program.jacobian(index)[:, self.integers] for index in self.row_blocks)
        return sum(int(((each != 0).sum(axis=1) > 1).sum()) for each in rows) <= _FEW_TIES

    def _has_matrix_variable(self) -> bool:
        """Whether a matrix of continuous variables is large, also beside the count of integers."""
        model = self.split.model
        least = max(_LEAST_RELAXED_ORDER, _ORDER_AN_INTEGER * len(model.integers))
        return any(
            len(np.setdiff1d(each.expression.support, model.integers)) > each.expression.size / 4
            for each in model.constraints
            if isinstance(each.cone, Semidefinite) and each.cone.order >= least
        )

    @property
    def is_lazy(self) -> bool:
        """Whether it has a set whose code may be wrong to accept a fractional point."""
        return bool(self._sets)

    def rounded(self, z: Array) -> Array:
        whole = z.copy()
        whole[self.integers] = np.round(z[self.integers]) + 0.0
        return whole

    def separate(self, z: Array) -> Answer:
        """Cuts on all that the master lacks. An integer that is off by a rounding error is put right first."""
        whole = self.rounded(z)
        is_whole = bool((np.abs(whole - z) <= _WHOLE).all())
        self._monitor.count_work(calls=1)
        for box in self._sets:
            box.is_exact = is_whole
        try:
            limit = max(self.program.size, _LEAST_CUT_LIMIT)
            (answer,) = self.form.ask([whole if is_whole else z], limit, self.row_blocks, eager=True)
            return answer
        finally:
            for box in self._sets:
                box.is_exact = True

    def assess(self, x: Array) -> Answer:
        """The value and the violation at a point whose integers are whole."""
        self._monitor.count_work(calls=1)
        return self.unlifted.assess(with_zero_numerators(self.unlifted, np.pad(x, (0, self.unlifted.levels))))
