"""Long vectors that take no memory of their own: one number repeated, or consecutive integers.

A slack or a constraint for each row of data brings dozens of these, as indices, coefficients and offsets. Stored in
full, they would outweigh a narrow table. They become read-only views, which NumPy reads like any other array.
"""

from weakref import WeakValueDictionary

import numpy as np

from volcut_oracles.support.arrays import Array, is_range

LONG = 20_000
"""A shorter vector is not worth a look."""

_LONG_ZEROS = 4096  # zeros need no look, so a shorter vector of them pays
_HEADROOM = 1.125  # so that a range of the same length that starts a little later fits, too
_MOST_SKIPPED = 4  # lengths of a range; one that starts later does not pay for the integers before it

_integers: WeakValueDictionary[np.dtype, Array] = WeakValueDictionary()
"""0, 1, 2 and so on, for as long as any range is a view of them."""


def _shared(indices: Array) -> Array:
    start, stop = int(indices[0]), int(indices[-1]) + 1
    integers = _integers.get(indices.dtype, indices[:0])
    if len(integers) < stop:
        if start > _MOST_SKIPPED * len(indices):
            return indices
        integers = np.arange(max(int(_HEADROOM * stop), 2 * len(integers)), dtype=indices.dtype)
        integers.flags.writeable = False
        _integers[indices.dtype] = integers
    return integers[start:stop]


def is_repeated(vector: Array) -> bool:
    """Whether it is stored as one number."""
    return vector.strides == (0,) and len(vector) > 0


def compact(vector: Array) -> Array:
    """The same values, which the caller must not change. Most other vectors are told apart by their two ends."""
    if len(vector) < LONG or is_repeated(vector):
        return vector
    if vector[0] == vector[-1] and (vector == vector[0]).all():
        return np.broadcast_to(vector[0], len(vector))
    if vector.dtype == np.intp and vector.flags.writeable and vector[0] >= 0 and is_range(vector):
        return _shared(vector)
    return vector


def zeros(size: int) -> Array:
    """An offset of zeros, which takes no memory if it is long."""
    return np.zeros(size) if size < _LONG_ZEROS else np.broadcast_to(0.0, size)


def is_zeros(offset: Array) -> bool:
    return is_repeated(offset) and offset[0] == 0
