"""Reads a picture back from its axes."""

import numpy as np


def drawn(ax, label):
    (artist,) = [artist for artist in ax.get_children() if artist.get_label() == label]
    return artist.get_xy() if hasattr(artist, "get_xy") else artist.get_xydata()


def area(corners):
    x, y = corners.T
    return abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2
