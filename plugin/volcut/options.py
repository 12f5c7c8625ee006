"""The options, which are the same for every method and every way to call one."""

import difflib
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Integral, Number, Real
from typing import Any

import numpy as np

from volcut_oracles.support.user_code import UserCode

ALGORITHMS = ("auto", "volumetric", "analytic", "kelley")
SAMPLERS = ("regular", "extended-regular", "gaussian", "special-gaussian", "billiard", "special-billiard", "dikin")
SEARCHES = ("auto", "outer_approximation", "branch_and_cut")
DEFAULT_TOL = 1e-6
MAX_BATCH = 10_000


@dataclass(frozen=True)
class Options:
    """docs/options.md says what each one does."""

    algorithm: str = "auto"
    tol: float | None = None
    feas_tol: float = 1e-7
    max_iters: int | None = None
    time_limit: float | None = None
    radius: float | None = None
    textbook: bool = False
    batch: int = 1
    sampler: str | None = None
    executor: Any = None
    seed: int = 0
    master: str = "HIGHS"
    callback: Callable[[Any], Any] | None = None
    history: bool = False
    verbose: bool = False
    search: str = "auto"
    node_limit: int | None = None
    rel_gap: float | None = None
    abs_gap: float | None = None
    decompose: Any = "auto"
    prices: bool = False

    def deadline(self, started: float) -> float:
        return started + (math.inf if self.time_limit is None else self.time_limit)


Check = tuple[Callable[[Any], bool], str]


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and not math.isnan(value)


def _is_whole(value: Any) -> bool:
    return _is_number(value) and (isinstance(value, Integral) or float(value).is_integer())


def one_of(names: tuple[str, ...]) -> Check:
    return lambda value: isinstance(value, str) and value in names, "one of " + ", ".join(map(repr, names))


POSITIVE: Check = (lambda value: _is_number(value) and 0 < value < math.inf, "a positive number")
COUNT: Check = (lambda value: _is_whole(value) and value >= 1, "a whole number of at least 1")
_BATCH: Check = (lambda value: _is_whole(value) and 1 <= value <= MAX_BATCH, f"a whole number from 1 to {MAX_BATCH}")
_FRACTION: Check = (lambda value: _is_number(value) and 0 < value < 1, "a number between 0 and 1")
_GAP: Check = (lambda value: _is_number(value) and value >= 0, "a number, 0 or more")
_FLAG: Check = (lambda value: isinstance(value, Integral | np.bool_) and value in (0, 1), "True or False")

_CHECKS: dict[str, Check] = {
    "algorithm": one_of(ALGORITHMS),
    "tol": _FRACTION,
    "feas_tol": _FRACTION,
    "max_iters": COUNT,
    "time_limit": (lambda value: _is_number(value) and value >= 0, "a number of seconds, 0 or more"),
    "radius": POSITIVE,
    "textbook": _FLAG,
    "batch": _BATCH,
    "sampler": one_of(SAMPLERS),
    "executor": (
        lambda value: callable(getattr(value, "submit", None)) and not isinstance(value, type),
        "an executor or a Dask client",
    ),
    "seed": (lambda value: isinstance(value, Integral) and int(value) >= 0, "a whole number, 0 or more"),
    "master": (lambda value: isinstance(value, str), "the name of a solver that CVXPY has installed"),
    "callback": (callable, "a function of one round"),
    "history": _FLAG,
    "verbose": _FLAG,
    "search": one_of(SEARCHES),
    "node_limit": COUNT,
    "rel_gap": _GAP,
    "abs_gap": _GAP,
    "decompose": (
        lambda value: value == "auto" if isinstance(value, str) else not isinstance(value, Number) or _FLAG[0](value),
        "'auto', True, False or the variables of the first stage",
    ),
    "prices": _FLAG,
}

_SYNONYMS = {
    "eps": "tol",
    **dict.fromkeys(("max_iter", "maxiter"), "max_iters"),
    **dict.fromkeys(("mipgap", "mip_gap", "mip_rel_gap"), "rel_gap"),
    **dict.fromkeys(("mipgapabs", "mip_abs_gap"), "abs_gap"),
    "timelimit": "time_limit",
}
"""What libraries pass to any solver. These are taken in upper or lower case."""

_HINTS = {
    **dict.fromkeys(("tolerance", "reltol", "eps_rel", "gap"), "tol"),
    **dict.fromkeys(("ratiogap", "ratio"), "rel_gap"),
    **dict.fromkeys(("abstol", "eps_abs"), "abs_gap"),
    **dict.fromkeys(("timeout", "tmlim", "sec", "seconds"), "time_limit"),
    **dict.fromkeys(("mip_max_nodes", "maxnodes", "max_nodes"), "node_limit"),
    "method": "algorithm",
}
"""What some solvers call an option that is like ours, but may differ in its meaning or its unit."""
_CLOSE = 0.75  # the likeness of two words of four letters that differ in one


def _unknown(word: Any) -> ValueError:
    ours = {name: name for name in _CHECKS} | _SYNONYMS
    lower = str(word).lower()
    near = _HINTS.get(lower) or next(map(ours.get, difflib.get_close_matches(lower, ours, 1, _CLOSE)), None)
    hint = f" Did you mean {near!r}?" if near else ""
    return ValueError(f"VOLCUT has no option {word!r}.{hint} The options are: {', '.join(_CHECKS)}.")


def require(name: str, value: Any, check: Check) -> None:
    accepts, wanted = check
    if not accepts(value):
        raise ValueError(f"{name} must be {wanted}, but is {value!r}.")


def parse_options(given: Mapping[str, Any], algorithm: str = "auto") -> Options:
    """Check the user's options. None stands for an option's default. `algorithm` is that of the solver's name."""
    values: dict[str, Any] = {}
    words: dict[str, str] = {}
    for word, value in given.items():
        name = _SYNONYMS.get(str(word).lower(), word)
        if name not in _CHECKS:
            raise _unknown(word)
        if value is None:
            continue
        value = value.lower() if name == "algorithm" and isinstance(value, str) else value
        require(f"The option {word}", value, _CHECKS[name])
        if name in values and values[name] != value:
            raise ValueError(
                f"{words[name]}={values[name]!r} and {word}={value!r} are two names for one option. Give one of them."
            )
        values[name] = int(value) if _CHECKS[name] in (COUNT, _BATCH) else value
        words[name] = word
    if isinstance(values.get("decompose"), Integral | np.bool_):
        values["decompose"] = bool(values["decompose"])
    if "callback" in values:
        values["callback"] = UserCode(values["callback"])
    options = Options(**{"algorithm": algorithm, **values, "master": values.get("master", "HIGHS").upper()})
    if algorithm not in ("auto", options.algorithm):
        raise ValueError(f"The solver's name says {algorithm!r}, but the option algorithm says {options.algorithm!r}.")
    if options.master != "HIGHS" and options.algorithm not in ("auto", "kelley"):
        raise ValueError(f"The option master is for algorithm='kelley', not {options.algorithm!r}.")
    if options.master != "HIGHS" and options.search == "branch_and_cut":
        raise ValueError("The option master is for search='outer_approximation': branch and cut needs HiGHS's basis.")
    return options
