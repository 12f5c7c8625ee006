"""Tables by the class of an atom. A name such as `cp.huber` is a class in one release and a function in the next."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import cvxpy as cp
import numpy as np

T = TypeVar("T")

_SAMPLE_ARGUMENTS: dict[str, Callable[[Any], tuple[Any, ...]]] = {
    **dict.fromkeys(("rel_entr", "kl_div", "maximum", "minimum", "quantum_rel_entr"), lambda x: (x, x)),
    **dict.fromkeys(("sum_largest", "lambda_sum_largest"), lambda x: (x, 2)),
    **dict.fromkeys(("multiply", "kron"), lambda x: (cp.Constant(np.eye(2)), x)),
    **dict.fromkeys(("conv", "convolve"), lambda x: (cp.Constant(np.ones(2)), x[0])),
    "dotsort": lambda x: (x, cp.Constant(np.eye(2))),
    "quad_over_lin": lambda x: (x, x[0, 0]),
    "perspective": lambda x: (cp.sum_squares(x), cp.Variable(nonneg=True)),
    "broadcast_to": lambda x: (x, (2, 2, 2)),
    "reshape": lambda x: (x, (4,), "F"),
}
"""For the atoms that take more than one square matrix x."""


def _class_of(name: str) -> type | None:
    """None if CVXPY has no such atom, or builds it from others."""
    maker = getattr(cp, name, None)
    if maker is None or isinstance(maker, type):
        return maker
    x = cp.Variable((2, 2))
    given = _SAMPLE_ARGUMENTS[name](x) if name in _SAMPLE_ARGUMENTS else (x,)
    instance = maker(*given)
    is_one_atom = all(any(arg is each for each in (x, *given)) for arg in instance.args)
    return type(instance) if is_one_atom else None


def by_class(table: Mapping[type | str, T]) -> dict[type, T]:
    """The table with classes for the names of CVXPY's atoms. A function never displaces a class's own entry."""
    found: dict[type, T] = {}
    for key, entry in table.items():
        kind = _class_of(key) if isinstance(key, str) else key
        is_own = kind is (getattr(cp, key, None) if isinstance(key, str) else key)
        if kind is not None and (is_own or kind not in found):
            found[kind] = entry
    return found


def look_up(table: Mapping[type, T], item: Any) -> T | None:
    """The entry of the item's class, or of a base class unless the item computes its value in another way."""
    kind = type(item)
    base = next((base for base in kind.__mro__ if base in table), None)
    if base is None or getattr(kind, "numeric", None) is not getattr(base, "numeric", None):
        return None
    return table[base]
