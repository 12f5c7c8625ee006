"""Each kind of object of ours that a user's pickle can hold, and the data that stands for it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from volcut.decomposition.parts import part_oracle
from volcut.history import History, Round, TracedCut, probe_of
from volcut.interfaces.cvxpy_solver import BadModel, CvxpySolver, _Memory
from volcut.parallel.parts import HostedParts
from volcut.result import Conflict, Member, Result, Status
from volcut.stored.layout import Data, Layout
from volcut.stored.models import probe_data, probe_from
from volcut_oracles.from_cvxpy import private
from volcut_oracles.from_cvxpy.integers import IntegerAnswers
from volcut_oracles.from_cvxpy.opaque import ConvexFunction, ConvexSet
from volcut_oracles.from_cvxpy.oracle import Cut
from volcut_oracles.from_cvxpy.over_parts import ForAll, StandIn, SumOver
from volcut_oracles.from_cvxpy.recipes import Recipe
from volcut_oracles.from_pyomo.memberships import ConvexSetNeedsVolcut, SemidefiniteNeedsVolcut
from volcut_oracles.support.errors import ModelError, NonconvexError, OracleError, TooLargeError


@dataclass(frozen=True)
class Kind:
    """An object is made by `cls.__new__(cls, *arguments)`, and then filled. So what it holds may refer back to it."""

    cls: Any
    data: Callable[[Any], Data] = lambda item: {}
    fill: Callable[[Any, Data], None] = lambda item, data: None
    """It must not look into the user's objects, which may still be empty."""
    arguments: Callable[[Any], tuple[Any, ...]] = lambda item: ()


def _by_fields(cls: Any, keys: str) -> Kind:
    layout = Layout(cls, keys)
    return Kind(cls, layout.data, lambda item, data: cls.__init__(item, **layout.arguments(data)))


def _in_cvxpy(cls: type, **attributes: str) -> Kind:
    """For a subclass of one of CVXPY's, with a key for each attribute that we add. CVXPY's own stay as they are."""

    def data(item: Any) -> Data:
        inherited = dict(vars(item))
        own = {key: inherited.pop(name) for key, name in attributes.items() if name in inherited}
        return own | {"inherited": inherited}

    def fill(item: Any, data: Data) -> None:
        vars(item).update(data["inherited"], **{name: data[key] for key, name in attributes.items() if key in data})

    return Kind(cls, data, fill)


def _error(cls: type) -> Kind:
    return Kind(cls, lambda error: dict(vars(error)), lambda error, data: vars(error).update(data), lambda e: e.args)


def _history_data(history: History) -> Data:
    return {
        "rounds": tuple(history),
        "names": history.names,
        "maximises": history.maximises,
        "probe": probe_data(probe_of(history)),
        "integers": history.integers,
    }


def _fill_history(history: History, data: Data) -> None:
    probe = probe_from(data["probe"])
    History.__init__(history, data["rounds"], data["names"], data["maximises"], probe, data["integers"])


_STAND_IN = Layout(StandIn, "name shape attribute")


def _parts_data(parts: HostedParts) -> Data:
    """The parts as they were given. They are built again at the next solve."""
    recipe = parts._recipe
    return {
        "parts": list(parts._parts),
        "build": recipe.build,
        "name": recipe.name,
        "is_sum": recipe.is_sum,
        "is_tuple": recipe._is_tuple,
        "x": [_STAND_IN.data(each) if isinstance(each, StandIn) else {"constant": each} for each in recipe._given],
        "parameters": list(recipe.parameters),
    }


def _fill_parts(parts: HostedParts, data: Data) -> None:
    recipe = Recipe.__new__(Recipe)  # its constructor would search `build` for parameters
    recipe.build = data["build"]
    recipe.name = data["name"]
    recipe.is_sum = data["is_sum"]
    recipe._is_tuple = data["is_tuple"]
    recipe._given = [
        each["constant"] if "constant" in each else StandIn(**_STAND_IN.arguments(each)) for each in data["x"]
    ]
    recipe.stand_ins = [each for each in recipe._given if isinstance(each, StandIn)]
    recipe.parameters = data["parameters"]
    HostedParts.__init__(parts, data["parts"], recipe, part_oracle)


KINDS = {
    "Result": _by_fields(
        Result,
        "status message x fun lower_bound ray algorithm rounds oracle_calls newton_steps max_cuts_held seconds nodes "
        "history bound_source route blocks",
    ),
    "Status": Kind(Status, arguments=lambda status: (status.value,)),
    "History": Kind(History, _history_data, _fill_history),
    "Round": _by_fields(
        Round,
        "number algorithm dropped polytope centre ellipsoid points values violations added x fun lower_bound estimate "
        "oracle_calls seconds nodes",
    ),
    "TracedCut": _by_fields(TracedCut, "name normal offset on_objective"),
    "Conflict": _by_fields(Conflict, "members is_irreducible message texts"),
    "Member": _by_fields(Member, "constraint index name"),
    "Cut": _by_fields(Cut, "coefficients bound violation constraint name"),
    "ModelError": _error(ModelError),
    "BadModel": _error(BadModel),
    "TooLargeError": _error(TooLargeError),
    "NonconvexError": _error(NonconvexError),
    "OracleError": _error(OracleError),
    # In a CVXPY problem
    "ConvexFunction": _in_cvxpy(ConvexFunction, code="code"),
    "ConvexSet": _in_cvxpy(ConvexSet, code="code"),
    "SumOver": _in_cvxpy(SumOver, parts="parts"),
    "ForAll": _in_cvxpy(ForAll, parts="parts"),
    "Parts": Kind(HostedParts, _parts_data, _fill_parts),
    "CvxpySolver": _in_cvxpy(CvxpySolver, algorithm="_algorithm"),
    "Chain": _in_cvxpy(private._Chain, variable_ids="_variable_ids"),
    "IntegerAnswers": _in_cvxpy(IntegerAnswers),
    "Memory": Kind(_Memory, fill=lambda memory, _: _Memory.__init__(memory)),  # its ids mean nothing in a copy
    # In a Pyomo model
    "PyomoPsd": Kind(
        SemidefiniteNeedsVolcut,
        lambda node: {"entries": node.args},
        lambda node, data: SemidefiniteNeedsVolcut.__init__(node, data["entries"]),
    ),
    "PyomoSet": Kind(
        ConvexSetNeedsVolcut,
        lambda node: {"entries": node.args, "code": node.separate, "shape": node.shape},
        lambda node, data: ConvexSetNeedsVolcut.__init__(node, data["entries"], data["code"], data["shape"]),
    ),
}
"""By stored name, which stays when a class is renamed."""
