"""What can be wrong with a model or with a black box."""

import numpy as np

from volcut_oracles.support.arrays import Array


class ModelError(ValueError):
    """The model holds something that VOLCUT cannot solve. The message names it."""


class TooLargeError(ModelError):
    """The model is past the size limit of the chosen method."""

    def __init__(self, message: str, excess: float = float("inf")) -> None:
        super().__init__(message)
        self.excess = excess
        """With so many variables fewer, it would be within the limit."""


class NonconvexError(ValueError):
    """A function or a set was shown not to be convex."""


class OracleError(ValueError):
    """A black box gave an answer that breaks its contract."""


def show_point(point: Array) -> str:
    return np.array2string(point, precision=6, threshold=12, separator=", ")
