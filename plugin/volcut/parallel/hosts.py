"""What holds built parts and asks them; and the host for this process.

Every host merges the replies in the same tree, so the answer does not depend on where the parts are.
"""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple, Protocol

from volcut_oracles.external.replies import Reply
from volcut_oracles.from_cvxpy.built_parts import BuiltPart
from volcut_oracles.from_cvxpy.recipes import Recipe
from volcut_oracles.support.clock import Clock
from volcut_oracles.support.errors import ModelError


class Question(NamedTuple):
    values: bytes
    """Of the parameters."""
    name: str
    args: Sequence[Any]


class Host(Protocol):
    client: Any
    """Of Dask; None in this process."""

    @property
    def is_alive(self) -> bool: ...

    def serves(self, client: Any) -> bool:
        """Whether a solve on this Dask client, or with None in this process, finds the parts here."""

    def ask(self, question: Question, threads: ThreadPoolExecutor | None, clock: Clock) -> Reply: ...


def answer(question: Question, part: BuiltPart) -> Reply:
    return part.answer(*question)


def merged(replies: Iterable[Reply]) -> Reply:
    """In pairs, as they come. Runs of 2, 4, 8 or more can be merged first, elsewhere, with the same rounding."""
    pending: list[Reply] = []
    for count, reply in enumerate(replies, 1):
        pending.append(reply)
        for _ in range((count & -count).bit_length() - 1):
            pending[-2:] = [reply.merged(pending[-2:])]
    while len(pending) > 1:
        pending[-2:] = [pending[0].merged(pending[-2:])]
    return pending[0]


def unloadable(name: str, error: BaseException) -> ModelError:
    return ModelError(f"Could not load {name}: {type(error).__name__}: {error}")


def _mapped(threads: ThreadPoolExecutor | None, clock: Clock, tasks: Iterable[Callable[[], Any]]) -> Iterator[Any]:
    return clock.results(map(threads.submit, tasks)) if threads else (task() for task in clock.watched(tasks))


def _built(recipe: Recipe, part: Any, name: str) -> BuiltPart:
    if dask := sys.modules.get("dask"):
        try:
            (part,) = dask.compute(part, scheduler="sync")
        except Exception as error:
            raise unloadable(name, error) from error
    return recipe.built(part, name)


class InProcess:
    client: Any = None
    is_alive = True

    def __init__(
        self,
        parts: Sequence[Any],
        names: Sequence[str],
        recipe: Recipe,
        threads: ThreadPoolExecutor | None,
        clock: Clock,
    ) -> None:
        tasks = (partial(_built, recipe, *each) for each in zip(parts, names, strict=True))
        self._parts = list(_mapped(threads, clock, tasks))

    def serves(self, client: Any) -> bool:
        return client is None

    def ask(self, question: Question, threads: ThreadPoolExecutor | None, clock: Clock) -> Reply:
        return merged(_mapped(threads, clock, (partial(answer, question, part) for part in self._parts)))
