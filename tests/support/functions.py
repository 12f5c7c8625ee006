"""Black boxes with known answers."""

import numpy as np


def distance_to(target):
    """‖x - target‖₁ + 1."""
    return lambda x: (np.abs(x - target).sum() + 1, np.sign(x - target))


def sphere(x):
    return (x * x).sum(), 2 * x


def ball(centre, radius, central=False):
    def separate(x):
        distance = np.linalg.norm(x - centre)
        if distance <= radius:
            return None
        a = (x - centre) / distance
        return a, a @ x if central else a @ centre + radius

    return separate
