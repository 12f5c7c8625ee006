"""The shortest tour of 14 towns, with its subtour constraints added only when a candidate breaks them.

Each town must touch two chosen roads, but that allows several separate loops. A set S of towns may hold at most
|S| - 1 chosen roads. There are thousands of such sets, and the routine names the few that matter.
"""

import cvxpy as cp
import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

import volcut

TOWNS = 14
places = np.random.default_rng(1).uniform(0, 100, (TOWNS, 2))
distances = np.linalg.norm(places[:, None] - places, axis=2)
starts, ends = np.triu_indices(TOWNS, 1)
subtours = set()


def no_subtours(chosen):
    """Exact where `chosen` is whole, which is all that a set on integer variables needs."""
    taken = chosen > 0.5
    roads = coo_array((chosen[taken], (starts[taken], ends[taken])), shape=(TOWNS, TOWNS))
    count, loop_of = connected_components(roads, directed=False)
    if count == 1:
        return None
    loops = loop_of == np.arange(count)[:, None]
    subtours.update(loop.tobytes() for loop in loops)
    return 1.0 * (loops[:, starts] & loops[:, ends]), loops.sum(axis=1) - 1


def held_karp():
    """Dynamic programming: the shortest path from town 0 through each set of towns, by the town where it ends."""
    shortest = np.full((2**TOWNS, TOWNS), np.inf)
    shortest[1, 0] = 0.0
    bits = 2 ** np.arange(TOWNS)
    for visited in range(3, 2**TOWNS, 2):
        lasts = np.flatnonzero(visited & bits)[1:]
        shortest[visited, lasts] = (shortest[visited - bits[lasts]] + distances[lasts]).min(axis=1)
    return (shortest[-1] + distances[0]).min()


chosen = cp.Variable(len(starts), boolean=True)
touches = (starts == np.arange(TOWNS)[:, None]) | (ends == np.arange(TOWNS)[:, None])
constraints = [touches @ chosen == 2, volcut.convex_set(no_subtours, chosen)]
problem = cp.Problem(cp.Minimize(distances[starts, ends] @ chosen), constraints)
problem.solve(solver="VOLCUT")

print(f"length {problem.value:.3f}, after cuts on {len(subtours)} of the {2**TOWNS - 2} sets of towns")
assert subtours and no_subtours(chosen.value) is None and np.isclose(problem.value, held_karp(), rtol=1e-6)
