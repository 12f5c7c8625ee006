"""From the state that a pickle of any version holds to the data of the present one.

Versions 1 and 2 stored the attributes of internal objects. Those are read here by the names that they had then, and
none of their methods is called. Version 1 is version 2 without integers and parts.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from volcut.stored.decompiling import attributes, decompiled
from volcut.stored.kinds import KINDS
from volcut.stored.layout import Data

_SEARCHES = ("outer_approximation", "branch_and_cut")


def _result(old: Data) -> Data:
    """The bound of a search was its master's."""
    source = None if old["lower_bound"] == -np.inf else "master" if old["algorithm"] in _SEARCHES else "checked"
    return {"nodes": 0, "bound_source": source, "route": None} | old


def _history(old: Data) -> Data:
    integers = old.get("integers", ())
    probe = None if old["_probe"] is None else decompiled(attributes(old["_probe"]).program, integers)
    return old | {"rounds": old["_rounds"], "probe": probe, "integers": integers}


def _in_cvxpy(**keys: str) -> Callable[[Data], Data]:
    """With the new key of each of our attributes."""

    def step(old: Data) -> Data:
        inherited = {name: value for name, value in old.items() if name not in keys}
        return {key: old[name] for name, key in keys.items() if name in old} | {"inherited": inherited}

    return step


def _parts(parts: list[Any], old_recipe: Any) -> Any:
    recipe = attributes(old_recipe)
    stand_ins = set(map(id, recipe.stand_ins))
    data = {
        "parts": parts,
        "build": recipe.build,
        "name": recipe.name,
        "is_sum": recipe.is_sum,
        "is_tuple": recipe._is_tuple,
        "x": [vars(each) if id(each) in stand_ins else {"constant": each} for each in recipe._given],
        "parameters": recipe.parameters,
    }
    cls = KINDS["Parts"].cls
    hosted = cls.__new__(cls)
    hosted.__setstate__((3, data))
    return hosted


def _over_parts(old: Data) -> Data:
    record = old["parts"]
    if not hasattr(record, "hosted"):  # copies of an atom share their parts
        record.hosted = _parts(*record.arguments)
    return _in_cvxpy(parts="parts")(old | {"parts": record.hosted})


_FROM_2: dict[str, Callable[[Any], Data]] = {
    "Result": _result,
    "History": _history,
    "Round": lambda old: {"nodes": 0} | old,
    "Conflict": lambda old: old | {"members": old["_members"], "texts": old["_texts"]},
    "ConvexFunction": _in_cvxpy(code="code"),
    "ConvexSet": _in_cvxpy(code="code"),
    "SumOver": _over_parts,
    "ForAll": _over_parts,
    "CvxpySolver": _in_cvxpy(_algorithm="algorithm"),
    "Chain": _in_cvxpy(_variable_ids="variable_ids"),
    "IntegerAnswers": _in_cvxpy(),
    "PyomoPsd": lambda slots: {"entries": slots[-1]},
    "PyomoSet": lambda slots: dict(zip(("entries", "code", "shape"), slots[-3:], strict=True)),
}

_FROM_3: dict[str, Callable[[Any], Data]] = {"Result": lambda old: old | {"blocks": 0}}

_STEPS = {2: _FROM_2, 3: _FROM_3}
"""For each earlier version, by kind, the way to the next. A kind that is not listed stayed as it was."""


def migrated(name: str, state: Any) -> Data:
    has_version = not isinstance(state, dict) and isinstance(state[0], int)
    version, data = state if has_version else (2, state)
    for start, step in _STEPS.items():
        if version <= start and name in step:
            data = step[name](data)
    return data
