"""The time limit, as the translation sees it."""

import math
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TypeVar

T = TypeVar("T")


class OutOfTimeError(Exception):
    """The time limit came before the model was translated."""


@dataclass(frozen=True)
class Clock:
    deadline: float = math.inf
    """On the scale of `time.perf_counter`."""

    def check(self) -> None:
        if time.perf_counter() > self.deadline:
            raise OutOfTimeError

    def watched(self, items: Iterable[T]) -> Iterator[T]:
        for item in items:
            self.check()
            yield item
