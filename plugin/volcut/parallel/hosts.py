"""What holds built parts and asks them; and the host for this process.

Every host merges the replies in the same tree, so the answer does not depend on where the parts are.
"""

import sys
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple, Protocol, TypeVar

from volcut_oracles.clock import Clock
from volcut_oracles.errors import ModelError
from volcut_oracles.from_cvxpy.recipes import BuiltPart, Recipe
from volcut_oracles.replies import Reply

T = TypeVar("T")

_FAN_IN = 32  # replies that are merged at once


class Question(NamedTuple):
    values: bytes
    """Of the parameters."""
    name: str
    args: Sequence[Any]


class Host(Protocol):
    @property
    def is_alive(self) -> bool: ...

    def serves(self, client: Any) -> bool:
        """Whether a solve with this Dask client, or with None, finds the parts here."""

    def ask(self, question: Question, threads: ThreadPoolExecutor | None, clock: Clock) -> Reply: ...


def answer(question: Question, part: BuiltPart) -> Reply:
    return part.answer(*question)


def merged(replies: Sequence[Reply]) -> Reply:
    return type(replies[0]).merged(replies)


def reduced(level: list[T], merge_groups: Callable[[list[list[T]]], Iterable[T]]) -> T:
    while len(level) > 1:
        level = list(merge_groups([level[start : start + _FAN_IN] for start in range(0, len(level), _FAN_IN)]))
    return level[0]


def unloadable(name: str, error: BaseException) -> ModelError:
    return ModelError(f"Could not load {name}: {type(error).__name__}: {error}")


def _built(recipe: Recipe, clock: Clock, part: Any, name: str) -> BuiltPart:
    clock.check()
    if dask := sys.modules.get("dask"):
        try:
            (part,) = dask.compute(part, scheduler="sync")
        except Exception as error:
            raise unloadable(name, error) from error
    return recipe.built(part, name)


class InProcess:
    is_alive = True

    def __init__(
        self,
        parts: Sequence[Any],
        names: Sequence[str],
        recipe: Recipe,
        threads: ThreadPoolExecutor | None,
        clock: Clock,
    ) -> None:
        self._parts = list((threads.map if threads else map)(partial(_built, recipe, clock), parts, names))

    def serves(self, client: Any) -> bool:
        return client is None

    def ask(self, question: Question, threads: ThreadPoolExecutor | None, clock: Clock) -> Reply:
        replies = (threads.map if threads else map)(partial(answer, question), self._parts)
        return reduced(list(clock.watched(replies)), partial(map, merged))
