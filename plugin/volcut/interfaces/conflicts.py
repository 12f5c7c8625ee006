"""Why a model is infeasible."""

import warnings
from typing import Any

import cvxpy as cp
import numpy as np

from volcut.conflicts.filter import Filter, Finding
from volcut.conflicts.subsets import Stopped, Subsets
from volcut.decomposition.choice import is_asked
from volcut.interfaces.pyomo_instance import warn_of_undecided
from volcut.options import parse_options
from volcut.report.log import Logbook
from volcut.result import SHOWN, Conflict, Member
from volcut_oracles.from_cvxpy.conditions import CvxpyConditions
from volcut_oracles.from_pyomo.conditions import PyomoConditions
from volcut_oracles.model.conditions import Conditions
from volcut_oracles.support.clock import OutOfTimeError
from volcut_oracles.support.errors import NonconvexError
from volcut_oracles.support.process import one_blas_thread
from volcut_oracles.support.user_code import reraises

_LIMITS = {OutOfTimeError: "The time limit", KeyboardInterrupt: "Ctrl-C", Stopped: "The callback"}
_UNKNOWN = "before the model was shown to be feasible or infeasible"


@reraises
def find_conflict(model: Any, **options: Any) -> Conflict:
    """Constraints and bounds of a model that cannot all hold, and can without any one of them.

    Each subset is translated anew, so no proof rests on a sign, a bound or a domain that was left out. An entry of a
    constraint includes the domain of its own argument under elementwise functions and reshaping, and else that of the
    whole argument. A variable stays symmetric without its attribute `PSD`.

    Args:
        model: A CVXPY problem or a Pyomo model. It is left as it was.
        options: Those of a solve. `time_limit` is for the whole search, and `verbose` prints a line a subset.

    Returns:
        A sequence, which is empty if the model is feasible and prints as a table. Each member has `constraint`,
        `index` and `name`. If the search was cut short, the members still cannot all hold, but some may not be
        needed: `is_irreducible` is then false, and `message` and a warning say why.

    Raises:
        TimeoutError: The time limit came before the model was shown to be feasible or infeasible.
        RuntimeError: Neither could be shown.
    """
    parsed = parse_options(options)
    if is_asked(parsed):
        raise ValueError("find_conflict solves subsets, which need not split as the model does. Leave decompose out.")
    try:
        with np.errstate(all="ignore"), Logbook(parsed.verbose) as log:
            with one_blas_thread():
                conditions = _conditions(model, parsed.deadline(log.started), parsed.executor)
            log.activity = "solving a subset"
            conflict = _filtered(conditions, Subsets(conditions, parsed, log))
    except OutOfTimeError:
        raise TimeoutError(f"The time limit came {_UNKNOWN}. Give find_conflict more time.") from None
    except Stopped:
        raise RuntimeError(f"The callback stopped the search {_UNKNOWN}.") from None
    if not conflict.is_irreducible:
        warnings.warn(conflict.message, stacklevel=2)
    return conflict


def _conditions(model: Any, deadline: float, executor: Any) -> Conditions:
    if isinstance(model, cp.Problem):
        return CvxpyConditions(model, deadline, executor)
    if not hasattr(model, "component_data_objects"):
        hint = " Pass cp.Problem(cp.Minimize(0), constraints)." if isinstance(model, list | tuple) else ""
        raise TypeError(f"find_conflict takes a CVXPY problem or a Pyomo model, but got {type(model).__name__}.{hint}")
    conditions = PyomoConditions(model, deadline)
    warn_of_undecided(conditions.undecided)
    return conditions


def _filtered(conditions: Conditions, subsets: Subsets) -> Conflict:
    whole = subsets.decide_whole()
    if whole.finding is Finding.FEASIBLE:
        return Conflict((), True, "The model is feasible.")
    search = Filter(subsets.decide, conditions.is_bound, whole)
    limit = None
    try:
        search.run(subsets.suspects())
    except (OutOfTimeError, KeyboardInterrupt, Stopped) as error:
        if not search.has_proof:
            raise
        limit = _LIMITS[type(error)]
    if not search.has_proof:
        if isinstance(whole.reason, NonconvexError):
            raise whole.reason
        raise RuntimeError(f"The model was not shown to be feasible or infeasible. {whole.reason}")
    kept = np.flatnonzero(search.kept).tolist()
    members = tuple(Member(*conditions.member(each)) for each in kept)
    doubts = {conditions.member(each)[2]: reason for each, reason in search.doubts.items()}
    message = _message(len(kept), search.proof.needs_integers, limit, doubts)
    return Conflict(members, not (limit or doubts), message, tuple(map(conditions.text, kept[:SHOWN])))


def _message(count: int, needs_integers: bool, limit: str | None, doubts: dict[str, Exception | None]) -> str:
    claim = "This condition cannot hold" if count == 1 else f"These {count:,} conditions cannot all hold"
    claim += " with whole values of the integers." if needs_integers else "."
    if limit:
        return f"{claim} {limit} stopped the search before the set was irreducible, so some may not be needed."
    if doubts:
        name, reason = next(iter(doubts.items()))
        more = f" or {len(doubts) - 1:,} more" if len(doubts) > 1 else ""
        return f"{claim} The set may not be irreducible: the rest was not decided without {name}{more}. {reason}"
    return claim if count == 1 else f"{claim} Without any one of them, the others can."
