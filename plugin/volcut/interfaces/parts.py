"""Data in parts, in CVXPY models."""

from collections.abc import Callable
from typing import Any

from volcut.decomposition.parts import part_oracle
from volcut.parallel.parts import HostedParts
from volcut_oracles.from_cvxpy.over_parts import ForAll, SumOver
from volcut_oracles.from_cvxpy.recipes import Recipe


def sum_over(parts: Any, build: Callable[[Any, Any], Any], x: Any) -> Any:
    """A convex CVXPY expression: the sum of `build(part, x)` over the parts.

    With `executor=` a Dask client, each part stays on a worker, and only points and sums travel.

    Args:
        parts: A Dask array or DataFrame, for its blocks of rows; or a sequence of futures, delayed values or
            anything else, such as file names.
        build: Returns a convex scalar CVXPY expression; or a `cp.Problem` that minimises over continuous variables of
            its own, whose least value is then the term. It runs once for each part, where that part is, at the
            first solve; twice if the parts' pandas categories differ. It gets stand-in variables in the shapes of x.
        x: An affine expression, or a tuple of them. A stand-in keeps its sign and symmetry. An entry with no variable,
            such as a parameter, arrives as it is. New values of parameters do not load or build the parts again.
    """
    recipe = Recipe(build, x, is_sum=True)
    return SumOver(*recipe.varying(x), HostedParts(parts, recipe, part_oracle))


def for_all(parts: Any, build: Callable[[Any, Any], Any], x: Any) -> Any:
    """A CVXPY constraint: for each part, all constraints in the list `build(part, x)` hold.

    The arguments are as for `sum_over`.
    """
    recipe = Recipe(build, x, is_sum=False)
    return ForAll(*recipe.varying(x), HostedParts(parts, recipe, part_oracle), None)
