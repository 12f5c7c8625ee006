"""Built parts as futures on a Dask cluster. A round is a task for each bundle of parts, and a tree of merges.

Each built part is the result of a task, so Dask can spill it, move it, or build it again after a worker's death.
It goes when its future does.
"""

import math
import pickle
import sys
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any

import cloudpickle
import dask

from volcut.parallel.hosts import Question, Resident, answer, merged, unloadable
from volcut.parallel.workers import require_blocking
from volcut_oracles.external.replies import Reply
from volcut_oracles.from_cvxpy.recipes import UNPICKLABLE, Recipe
from volcut_oracles.support.clock import Clock, in_force
from volcut_oracles.support.errors import ModelError
from volcut_oracles.support.process import reused_heap

_FAN_IN = 32  # replies that one task merges; a power of two
_TASKS_A_THREAD = 4  # at least, in a round, so that the work stays balanced
_BUNDLE_BYTES = 2**27  # at most, so that Dask can spill and move a bundle
_WITHOUT_WORKERS = 8  # threads that a cluster is taken to get, if it has none yet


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


def _built(packed: bytes, name: str, part: Any) -> list[Resident]:
    return [pickle.loads(packed).built(part, name)]


def _unpacked(packed: bytes, _: None) -> list[Resident]:
    return [pickle.loads(packed)]


def _joined(bundles: Sequence[Sequence[Resident]]) -> list[Resident]:
    return [part for bundle in bundles for part in bundle]


def _answer_all(question: Question, seconds: float, bundle: Sequence[Resident]) -> Reply:
    with reused_heap(), in_force(time.perf_counter() + seconds):
        return merged(answer(question, part) for part in bundle)


def _runs(futures: Sequence[Any], length: int) -> list[Sequence[Any]]:
    return [futures[start : start + length] for start in range(0, len(futures), length)]


def _keys(label: str, count: int) -> list[tuple[str, int]]:
    group = f"volcut-{label}-{uuid.uuid4().hex}"
    return [(group, number) for number in range(count)]


class OnCluster:
    def __init__(
        self, client: Any, parts: Sequence[Any], names: Sequence[str], builders: Sequence[Callable[[Any], Any]]
    ) -> None:
        self.client = client
        self._parts = parts
        self._names = names
        tasks = [
            dask.delayed(builder)(part, dask_key_name=key)
            for part, builder, key in zip(parts, builders, _keys("part", len(parts)), strict=True)
        ]
        self._futures = client.compute(tasks, optimize_graph=False)
        self._is_bundled = False

    @property
    def is_alive(self) -> bool:
        """A restart of the cluster cancels all futures."""
        has_parts = bool(self._futures) and not any(future.cancelled() for future in self._futures)
        return self.client.status == "running" and has_parts

    def serves(self, client: Any) -> bool:
        return client is self.client and self.is_alive

    def _map(self, function: Any, label: str, items: Sequence[Any]) -> list[Any]:
        return list(self.client.map(function, items, key=_keys(label, len(items))))

    def _submitted(self, question: Question, seconds: float) -> Any:
        level = self._map(partial(_answer_all, question, seconds), "reply", self._futures)
        while len(level) > 1:
            level = self._map(merged, "merged", _runs(level, _FAN_IN))
        return level[0]

    def _bundle(self) -> None:
        """A task costs the scheduler more than a small part costs a worker, so many small parts share theirs."""
        sizes = self.client.nbytes([future.key for future in self._futures], summary=False)
        tasks = _TASKS_A_THREAD * sum(self.client.nthreads().values())
        most = min(len(self._futures) / max(tasks, 1), _BUNDLE_BYTES / max([1, *sizes.values()]))
        if most >= 2:
            self._futures = self._map(_joined, "parts", _runs(self._futures, 2 ** int(math.log2(most))))
        self._is_bundled = True

    def ask(self, question: Question, threads: ThreadPoolExecutor | None, clock: Clock) -> Reply:
        require_blocking(self.client)
        clock.check()
        root = None
        try:
            root = self._submitted(question, clock.deadline - time.perf_counter())
            clock.wait(root)
            if (error := root.exception()) is None:
                reply = root.result()
                if not self._is_bundled:
                    self._bundle()
                return reply
        except CancelledError as cancelled:
            error = cancelled
        finally:
            if root is not None:
                root.release()  # the client keeps a future's exception, whose traceback would keep the future
        error = self._blame(error)
        self._futures = []
        raise error

    def release(self) -> None:
        for future in self._futures:
            future.release()
        self._futures = []

    def _blame(self, error: BaseException) -> BaseException:
        """What the oracles raise names its part already."""
        if isinstance(error, ModelError):
            return error
        for future, name in zip(self._futures, self._names, strict=False):
            if future.status == "error" and len(self._futures) == len(self._names):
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


def _require_running(client: Any, what: str) -> None:
    if client.status != "running":
        raise ValueError(f"The Dask client for {what} is {client.status}. Pass a running one as executor.")
    require_blocking(client)


def built_on(client: Any, parts: Sequence[Any], names: Sequence[str], recipe: Recipe) -> OnCluster:
    _require_running(client, recipe.name)
    packed = _packed(recipe)
    return OnCluster(client, parts, names, [partial(_built, packed, name) for name in names])


@contextmanager
def sent_to(client: Any, divided: Callable[[int], Sequence[Resident]]) -> Iterator[OnCluster]:
    """One resident for each thread. They go in tasks, since scattered data would be lost with its worker."""
    _require_running(client, "the blocks")
    packed = list(map(pickle.dumps, divided(sum(client.nthreads().values()) or _WITHOUT_WORKERS)))
    names = [f"shard {number} of the blocks" for number in range(len(packed))]
    with dask.config.set({"distributed.admin.large-graph-warning-threshold": sys.maxsize}):
        host = OnCluster(client, [None] * len(packed), names, [partial(_unpacked, each) for each in packed])
    del packed
    try:
        yield host
    finally:
        host.release()
