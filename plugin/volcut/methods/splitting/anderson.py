"""Anderson's acceleration of a fixed-point iteration u ← u + r(u).

The next point combines the last few, with the weights under which their residuals would cancel best.
"""

import numpy as np

from volcut_oracles.support.arrays import Array

_MEMORY = 15
_RIDGE = 1e-8
_SLOWEST = 1e-5  # a change of the residual beside that of the point; where the steps only drift, it is rounding error


class Anderson:
    def __init__(self, size: int) -> None:
        self._of_residuals = np.empty((_MEMORY, size))
        self._of_images = np.empty((_MEMORY, size))
        self._gram = np.empty((_MEMORY, _MEMORY))
        self.forget()

    def forget(self) -> None:
        self._count = 0
        self._last: tuple[Array, Array] | None = None

    def next(self, image: Array, residual: Array) -> Array:
        """From the latest u + r(u), and r(u). It is that very image if there is nothing to combine it with."""
        last, self._last = self._last, (image, residual)
        if last is None:
            return image
        change = residual - last[1]
        if not (length := np.linalg.norm(change)) > 0:
            return image
        place = self._count % _MEMORY
        self._count += 1
        held = min(self._count, _MEMORY)
        np.divide(change, length, out=self._of_residuals[place])
        np.subtract(image, last[0], out=self._of_images[place])
        self._of_images[place] /= length
        changes = self._of_residuals[:held]
        self._gram[place, :held] = self._gram[:held, place] = changes @ changes[place]
        self._gram[place, place] += _RIDGE + (_SLOWEST * np.linalg.norm(self._of_images[place])) ** 2
        weights = np.linalg.solve(self._gram[:held, :held], changes @ residual)
        return image - weights @ self._of_images[:held]
