"""Built parts as futures on a Dask cluster. A round is a task for each part, and a tree of tasks that merge.

Each built part is the result of a task, so Dask can spill it, move it, or build it again after a worker's death.
It goes when its future does.
"""

import math
import pickle
import sys
import time
import uuid
from collections.abc import Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from functools import partial
from typing import Any

import cloudpickle
import dask

from volcut.parallel.hosts import Question, answer, merged, reduced, unloadable
from volcut_oracles.clock import Clock, OutOfTimeError
from volcut_oracles.errors import ModelError
from volcut_oracles.from_cvxpy.recipes import UNPICKLABLE, BuiltPart, Recipe
from volcut_oracles.replies import Reply

_LEAST_WAIT = 1e-3  # seconds


def _futures_of(value: Any) -> list[Any]:
    """There can be none unless the user has imported Dask's scheduler."""
    distributed = sys.modules.get("distributed")
    return distributed.futures_of(value) if distributed else []


def client_of(parts: Sequence[Any]) -> Any:
    """That of the futures among the parts or under them, or None."""
    distinct = {id(getattr(part, "dask", part)): part for part in parts}  # the blocks of a collection share a graph
    futures = _futures_of(list(distinct.values()))
    return futures[0].client if futures else None


def _packed(recipe: Recipe) -> bytes:
    try:
        return cloudpickle.dumps(recipe)
    except UNPICKLABLE as error:
        raise TypeError(
            f"The build of {recipe.name} cannot be sent to the workers: {error}. "
            "Open files, locks and connections must be made inside it."
        ) from error


def _built(packed: bytes, name: str, part: Any) -> BuiltPart:
    return pickle.loads(packed).built(part, name)


def _keys(label: str, count: int) -> list[tuple[str, int]]:
    group = f"volcut-{label}-{uuid.uuid4().hex}"
    return [(group, number) for number in range(count)]


class OnCluster:
    def __init__(self, client: Any, parts: Sequence[Any], names: Sequence[str], recipe: Recipe, is_own: bool) -> None:
        """`is_own` says that the client is that of the parts' futures."""
        self._client = client
        self._parts = parts
        self._names = names
        self._is_own = is_own
        packed = _packed(recipe)
        tasks = [
            dask.delayed(partial(_built, packed, name))(part, dask_key_name=key)
            for part, name, key in zip(parts, names, _keys("part", len(parts)), strict=True)
        ]
        self._futures = client.compute(tasks, optimize_graph=False)

    @property
    def is_alive(self) -> bool:
        return self._client.status == "running" and bool(self._futures)

    def serves(self, client: Any) -> bool:
        is_wanted = client is self._client or (client is None and self._is_own)
        return is_wanted and self.is_alive and not any(future.cancelled() for future in self._futures)

    def _map(self, function: Any, label: str, items: Sequence[Any]) -> list[Any]:
        return list(self._client.map(function, items, key=_keys(label, len(items))))

    def ask(self, question: Question, threads: ThreadPoolExecutor | None, clock: Clock) -> Reply:
        seconds = None if clock.deadline == math.inf else max(clock.deadline - time.perf_counter(), _LEAST_WAIT)
        root = None
        try:
            root = reduced(
                self._map(partial(answer, question), "reply", self._futures), partial(self._map, merged, "merged")
            )
            if (error := root.exception(seconds)) is None:
                return root.result()
        except TimeoutError:
            raise OutOfTimeError from None
        except CancelledError as cancelled:
            error = cancelled
        finally:
            if root is not None:
                root.release()  # the client keeps a future's exception, whose traceback would keep the future
        error = self._blame(error)
        self._futures = []
        raise error

    def _blame(self, error: BaseException) -> BaseException:
        """What the oracles raise names its part already."""
        if isinstance(error, ModelError):
            return error
        for future, name in zip(self._futures, self._names, strict=True):
            if future.status == "error":
                blamed = unloadable(name, future.exception())
                blamed.__cause__ = future.exception()
                return blamed
        for part, name in zip(self._parts, self._names, strict=True):
            if any(future.status in ("cancelled", "lost") for future in _futures_of(part)):
                return ModelError(
                    f"Dask has lost {name}, and cannot compute it again. Scattered data goes with its worker: "
                    "scatter it anew, or pass file names or delayed values."
                )
        return error
