"""The events of a solve, and what a listener may look at when one comes. Every route sends the same ones."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from volcut.verify.gap import Gap
from volcut_oracles.model import Model
from volcut_oracles.oracle.cuts import Cuts
from volcut_oracles.oracle.program import Answer, Program
from volcut_oracles.presolve.pipeline import Presolved
from volcut_oracles.support.arrays import Array, Matrix


@dataclass
class Counts:
    rounds: int = 0
    """Of the loop; or with integers, solves of a master."""
    calls: int = 0
    newton_steps: int = 0
    nodes: int = 0
    rows: int = 0
    most_rows: int = 0


class Bracket(Protocol):
    """The optimum lies between the bound and the value."""

    @property
    def value(self) -> float: ...

    @property
    def bound(self) -> float: ...

    @property
    def best(self) -> Array | None:
        """The feasible point with that value."""

    @property
    def rule(self) -> Gap: ...


class Derived(NamedTuple):
    """Cuts that no single constraint gave."""

    name: str
    normals: Matrix
    offsets: Array


Arrival = Callable[[Array, Cuts | Derived], None]
"""Gets new cuts, and their serials."""


class Pool(Protocol):
    serials: Array

    def listen(self, arrival: Arrival) -> None: ...


@dataclass(frozen=True)
class Subject:
    """A run of the loop, or a search."""

    name: str
    bracket: Bracket
    pool: Pool
    presolved: Presolved
    model: Model
    """In the form that is cut."""
    program: Program
    """Of that form."""
    unlifted: Program
    is_search: bool = False


@dataclass(frozen=True)
class View:
    """What a method or a search shows of itself in a round."""

    centre: Array | None = None
    ellipsoid: Array | None = None
    """The inverse of the barrier's Hessian."""
    polytope: tuple[Array, Array] | None = None
    """Its rows. A method gives them only where they differ from the loop's box and cuts."""
    ceiling: float = np.inf
    """The value below which the polytope also holds the objective's tangents."""


class Viewer(Protocol):
    def __call__(self, whole: bool) -> View:
        """Unless `whole`, only the centre is wanted."""


class Listener:
    """Each event is a method, which does nothing unless a listener wants it."""

    def began(self, subject: Subject) -> None:
        """It numbers its cuts anew."""

    def round_began(self, name: str, serials: Array, view: Viewer) -> None:
        """With these cuts in use."""

    def asked(self, answers: Sequence[Answer]) -> None: ...

    def cuts_arrived(self, serials: Array, cuts: Cuts | Derived) -> None: ...

    def round_ended(self, estimate: float, centre: Array | None) -> None:
        """A master's point is known only now, and is given as the centre."""

    def advanced(self, subject: Subject, estimate: float) -> None:
        """The counts or the bracket may have changed."""

    def ended(self, subject: Subject) -> None: ...
