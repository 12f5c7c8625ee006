"""The way of an exception from the user's code to the user's call.

Most pass through the solver as they are. Those that it would take for its own travel in a wrapper: `map` reads a
`StopIteration` as its end, and a `TooLargeError` from a solve inside a black box would start another method.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np

from volcut_oracles.support.clock import in_force
from volcut_oracles.support.errors import ModelError, NonconvexError, OracleError

P = ParamSpec("P")
T = TypeVar("T")

_MISTAKABLE = (StopIteration, ModelError, NonconvexError, OracleError, np.linalg.LinAlgError)


class InTransit(Exception):
    """Its argument is the exception that the user's code raised."""


@dataclass(frozen=True)
class UserCode:
    """Call the user's code through this, below a function that `reraises`."""

    function: Callable[..., Any]

    def __call__(self, *args: Any) -> Any:
        try:
            with in_force(np.inf):  # a solve within it has limits of its own
                return self.function(*args)
        except _MISTAKABLE as error:
            raise InTransit(error) from error


def reraises(entry: Callable[P, T]) -> Callable[P, T]:
    """For a function that the user calls: it raises what the user's code raised."""

    @wraps(entry)
    def unwrapping(*args: P.args, **kwargs: P.kwargs) -> T:
        try:
            return entry(*args, **kwargs)
        except InTransit as wrapper:
            (error,) = wrapper.args
            if error.__traceback__ is None:
                error.__cause__ = wrapper.__cause__  # the traceback from another process
        raise error

    return unwrapping
