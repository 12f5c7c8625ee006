"""The types of component that are understood. Any other active one may constrain the model, so it is refused."""

from typing import Any

import pyomo.core as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.kernel.block import IBlock

from volcut_oracles.support.errors import ModelError

# By name, so that no extension of Pyomo need be imported.
_READ = {"Block", "Constraint", "Objective", "SOSConstraint", "IBlock", "IConstraint", "IObjective", "ISOS"}
_PASSIVE = {
    *("Var", "BooleanVar", "Param", "Expression", "ExternalFunction", "PiecewiseLinearFunction"),
    *("Set", "RangeSet", "SetOf", "ContinuousSet", "Port", "Suffix", "BuildAction", "BuildCheck"),
    *("IVariable", "IParameter", "IExpression", "ISuffix"),
}
"""These matter only through the constraints and objectives that use them."""

_TRANSFORM = "Apply the transformation 'gdp.bigm' or 'gdp.hull' first."
_REMEDIES = {
    "Disjunction": f"is a disjunction. {_TRANSFORM}",
    "Disjunct": f"is a disjunct. {_TRANSFORM}",
    "LogicalConstraint": (
        "is a logical constraint. Apply the transformation 'core.logical_to_linear' first, or in a model with "
        "disjunctions 'gdp.bigm' or 'gdp.hull'."
    ),
    "Complementarity": "is a complementarity condition, which is not convex.",
    "DerivativeVar": "is a derivative. Discretise the model first, as by 'dae.finite_difference'.",
    "Integral": "is an integral. Discretise the model first, as by 'dae.finite_difference'.",
    "Arc": "is an arc that has not been expanded. Apply the transformation 'network.expand_arcs'.",
    "ExternalGreyBoxBlock": "is a grey box. Write it as an ExternalFunction with a gradient, or as volcut.convex_set.",
}


def check_single(block: Any) -> None:
    if not isinstance(block, BlockData | IBlock):
        if not hasattr(block, "ctype"):
            raise ModelError(f"VOLCUT solves a Pyomo model or block, but got {type(block).__name__}.")
        raise ModelError(f"'{block.name}' is not a single block. Solve one of its members, or the block that holds it.")
    if isinstance(block, BlockData) and not block.parent_component().is_constructed():
        raise ModelError(f"The model '{block.name}' is abstract. Solve what its create_instance() returns.")


def _check_root(block: Any) -> None:
    check_single(block)
    if not block.active:
        raise ModelError(f"The block '{block.name}' is deactivated, so it has nothing to solve. Activate it first.")
    if block.ctype.__name__ == "ExternalGreyBoxBlock":
        raise ModelError(f"'{block.name}' {_REMEDIES['ExternalGreyBoxBlock']}")


def _is_understood(ctype: type) -> bool:
    if ctype.__name__ in _REMEDIES:
        return False
    if ctype.__module__.startswith("pyomo."):
        return ctype.__name__ in _READ or ctype.__name__ in _PASSIVE
    return issubclass(ctype, pyo.Var | pyo.Param | pyo.Expression | pyo.Set)


def _is_discretised(integral: Any, block: Any) -> bool:
    """Discretisation turns an integral into an expression, but one that is declared afterwards keeps its type."""
    over = integral.parent_component().get_continuousset()
    sets = (over, *block.component_objects(over.ctype))
    return all("scheme" in each.get_discretization_info() for each in sets)


def refuse_unknown(block: Any) -> None:
    _check_root(block)
    for ctype in sorted(block.collect_ctypes(active=True), key=lambda ctype: ctype.__name__, reverse=True):
        if _is_understood(ctype):
            continue
        kind = ctype.__name__
        unknown = f"is of the type {kind}, which VOLCUT does not know. Write it as constraints, or deactivate it."
        for component in block.component_data_objects(ctype, active=True):
            if not (kind == "Integral" and _is_discretised(component, block)):
                raise ModelError(f"'{component.name}' {_REMEDIES.get(kind, unknown)}")
    if isinstance(block, BlockData):
        for suffix in block.component_objects(pyo.Suffix, active=True):
            if suffix.local_name == "sosno" and suffix.export_enabled() and any(suffix.values()):
                raise ModelError(f"'{suffix.name}' declares SOS constraints for AMPL. Write them with SOSConstraint.")
