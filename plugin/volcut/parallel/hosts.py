"""What holds built parts, or shards of blocks, and asks them; and the host for this process.

Every host merges the replies in the same tree, so the answer does not depend on where the parts are.
"""

import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple, Protocol

from volcut_oracles.external.replies import Reply
from volcut_oracles.from_cvxpy.recipes import Recipe
from volcut_oracles.support.clock import Clock, OutOfTimeError, at_each_glance, in_force
from volcut_oracles.support.errors import ModelError


class Question(NamedTuple):
    values: bytes
    """Of the parameters."""
    name: str
    args: Sequence[Any]


class Resident(Protocol):
    """It stays where it is between questions."""

    def answer(self, values: bytes, question: str, args: Sequence[Any]) -> Reply: ...


class Host(Protocol):
    client: Any
    """Of Dask; None in this process."""

    @property
    def is_alive(self) -> bool: ...

    def serves(self, client: Any) -> bool:
        """Whether a solve on this Dask client, or with None in this process, finds the parts here."""

    def ask(self, question: Question, threads: ThreadPoolExecutor | None, clock: Clock) -> Reply: ...


def answer(question: Question, part: Resident) -> Reply:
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
    """A long step on a thread ends when its result is no longer awaited."""
    is_left = threading.Event()

    def glance() -> None:
        if is_left.is_set():
            raise OutOfTimeError

    def run(task: Callable[[], Any]) -> Any:
        with in_force(clock.deadline), at_each_glance(glance):
            return task()

    if threads is None:
        yield from (task() for task in clock.watched(tasks))
        return
    try:
        yield from clock.results(threads.submit(run, task) for task in tasks)
    finally:
        is_left.set()


def _built(recipe: Recipe, part: Any, name: str) -> Resident:
    if dask := sys.modules.get("dask"):
        try:
            (part,) = dask.compute(part, scheduler="sync")
        except Exception as error:
            raise unloadable(name, error) from error
    return recipe.built(part, name)


def built_here(
    parts: Sequence[Any], names: Sequence[str], recipe: Recipe, threads: ThreadPoolExecutor | None, clock: Clock
) -> list[Resident]:
    return list(_mapped(threads, clock, (partial(_built, recipe, *each) for each in zip(parts, names, strict=True))))


class InProcess:
    client: Any = None
    is_alive = True

    def __init__(self, parts: Sequence[Resident]) -> None:
        self._parts = parts

    def serves(self, client: Any) -> bool:
        return client is None

    def ask(self, question: Question, threads: ThreadPoolExecutor | None, clock: Clock) -> Reply:
        return merged(_mapped(threads, clock, (partial(answer, question, part) for part in self._parts)))
