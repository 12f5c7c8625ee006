"""The version of the format, and the refusal of a later one."""

import pickle

VERSION = 4
"""Rises with any change to the names or the keys in `kinds.py` and `models.py`."""


def refuse_newer(version: int) -> None:
    if version > VERSION:
        raise pickle.UnpicklingError(
            f"This pickle was made by a newer release of VOLCUT, in format {version}. The installed release reads "
            f"formats up to {VERSION}. Install a newer one, and open the pickle again."
        )
