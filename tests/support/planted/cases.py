"""From a seed to a case: a family, its changes, and the options of the solve."""

from dataclasses import dataclass
from functools import partial

import cvxpy as cp
import numpy as np

from support.planted import continuous, integer, matrices, stages, switches
from support.planted.changes import CHANGES
from support.planted.evaluation import check_truth
from support.planted.model import Model
from support.planted.numbers import InexactError, pick
from support.planted.spelling import spelled
from support.routes import ROUTES

# Each family has a share of the seeds and a way to draw a model.
FAMILIES = {shape: (3, partial(continuous.optimal, shape=shape)) for shape in continuous.SHAPES} | {
    "atoms": (7, partial(continuous.optimal, shape="atoms")),
    "tall": (2, continuous.tall),
    "farkas": (4, continuous.infeasible),
    "ray-inside": (2, partial(continuous.unbounded, is_inside=True)),
    "ray-on-boundary": (2, partial(continuous.unbounded, is_inside=False)),
    "nearly-a-ray": (2, continuous.nearly_a_ray),
    "far-away": (2, continuous.far_away),
    "int-knapsack": (2, integer.knapsack),
    "int-equality": (2, integer.equality),
    "int-fixed-charge": (3, integer.fixed_charge),
    "int-subset-squares": (2, partial(integer.best_subset, kind="sum_squares")),
    "int-subset-absolute": (2, partial(integer.best_subset, kind="norm1")),
    "int-conic": (3, integer.conic),
    "int-tight-relaxation": (2, partial(continuous.optimal, with_integers=True)),
    "int-large-shares": (2, integer.large_shares),
    "int-large-cover": (1, integer.large_cover),
    "int-no-whole-point": (2, integer.no_whole_point),
    "int-farkas": (1, partial(continuous.infeasible, with_integers=True)),
    "int-ray": (1, partial(continuous.unbounded, is_inside=True, with_integers=True)),
}
FAMILIES |= {f"matrix-{shape}": (1, partial(matrices.optimal, shape=shape)) for shape in matrices.SHAPES}
FAMILIES |= {"matrix-farkas": (2, matrices.infeasible), "matrix-ray": (2, matrices.unbounded)}
FAMILIES |= {
    "stages-linear": (5, partial(stages.optimal, kinds=["nonneg", "zero", "norm1", "pos"])),
    "stages-curved": (1, partial(stages.optimal, kinds=["sum_squares", "second order", "exponential"])),
    "stages-farkas": (2, stages.infeasible),
}
FAMILIES |= {"switches-int": (1, switches.separable)}
_LOTS = [name for name, (share, _) in FAMILIES.items() for _ in range(share)]

FIRST_SEEDS = {"": 0, "matrix": 10**6, "stages": 2 * 10**6, "switches": 3 * 10**6}
"""Of the families whose names start so. A matrix has a route forced on it, and stages are decomposed."""


def first_seed(family):
    return FIRST_SEEDS.get(family.split("-")[0], 0)


@dataclass(frozen=True, eq=False)
class Case:
    seed: int
    family: str
    changes: tuple[str, ...]
    options: dict
    route: str
    problem: cp.Problem
    x: cp.Expression
    """The problem's variables, in the order of the model's columns."""
    model: Model

    @property
    def status(self):
        return self.model.status

    @property
    def optimum(self):
        """The nearest double. It is inf for an infeasible model, and -inf for an unbounded one."""
        return float({"infeasible": np.inf, "unbounded": -np.inf}.get(self.status, self.model.optimum))

    @property
    def label(self):
        return _label(self.family, self.changes, self.options, self.route)


def _label(family, changes, options, route):
    return f"{family} {'+'.join(changes) or 'plain'} {route or '/'.join(map(str, options.values()))}"


def _choices(rng, seed):
    first = max(each for each in FIRST_SEEDS.values() if each <= seed)
    family = pick(rng, [name for name in _LOTS if first_seed(name) == first])
    has_matrix = first == FIRST_SEEDS["matrix"]
    chosen = rng.choice(list(CHANGES), pick(rng, [0, 1, 1, 2, 2]), replace=False)
    options = {"algorithm": "analytic" if has_matrix else pick(rng, ["auto", "volumetric", "analytic", "kelley"])}
    if "int" in family.split("-"):
        options["search"] = pick(rng, ["auto", "outer_approximation", "branch_and_cut"])
    if first == FIRST_SEEDS["stages"]:
        chosen = set(chosen) - {"far-rows"}  # they would tie the blocks
    return family, tuple(name for name in CHANGES if name in chosen), options, pick(rng, ROUTES) if has_matrix else ""


def label_of(seed):
    """Without building the model."""
    return _label(*_choices(np.random.default_rng(seed), seed))


def _drawn(rng, family, changes):
    """The first model that takes its changes with no rounding."""
    while True:
        model = FAMILIES[family][1](rng)
        try:
            for name in changes:
                model = CHANGES[name](rng, model)
        except InexactError:
            continue
        return model


def planted(seed):
    rng = np.random.default_rng(seed)
    family, changes, options, route = _choices(rng, seed)
    model = _drawn(rng, family, changes)
    check_truth(model)
    problem, x = spelled(model, bounds_as_rows=rng.random() < 0.5, is_sparse=bool(route))
    options = options | {"decompose": True} if family.startswith("stages-") else options
    return Case(seed, family, changes, options, route, problem, x, model)
