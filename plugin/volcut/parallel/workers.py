"""Calls on the user's executor. Scheduling, and retrying after a worker's death, are the executor's job.

The oracle and its data travel in a `Parcel`. Between threads nothing is copied. Between processes a
task normally carries the parcel's name alone; a worker that lacks it says so, and is sent it once.
"""

from __future__ import annotations

import pickle
import threading
import uuid
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import cloudpickle

from volcut_oracles.support.clock import oracle_clock

_PARCELS_KEPT = 4  # in a worker: enough for a few solves at a time, without keeping the data of all

_arrived: OrderedDict[str, Any] = OrderedDict()
_arrival_lock = threading.Lock()


class _Missing:
    """What a worker answers when it does not hold the parcel."""


def _unpack(name: str, packed: bytes | None) -> Any:
    with _arrival_lock:
        if name not in _arrived:
            if packed is None:
                return _Missing()
            _arrived[name] = pickle.loads(packed)
            if len(_arrived) > _PARCELS_KEPT:
                _arrived.popitem(last=False)
        _arrived.move_to_end(name)
        return _arrived[name]


class Parcel:
    def __init__(self, content: Any) -> None:
        self.content = content
        self.name = uuid.uuid4().hex
        self._packed: bytes | None = None

    def packed(self) -> bytes:
        if self._packed is None:
            try:
                self._packed = cloudpickle.dumps(self.content)
            except (pickle.PicklingError, TypeError) as error:
                raise TypeError(
                    f"The oracle cannot be sent to another process: {error}. Open files, locks and connections "
                    "must be made inside the function. Or use a ThreadPoolExecutor."
                ) from error
        return self._packed


class _Task:
    """`function(content, *args)`. Pickled, it leaves the content behind unless it is `full`."""

    def __init__(self, function: Callable[..., Any], parcel: Parcel, args: Sequence[Any], full: bool) -> None:
        self._function = function
        self._parcel = parcel
        self._args = args
        self._full = full

    def __call__(self) -> Any:
        return self._function(self._parcel.content, *self._args)

    def __reduce__(self) -> tuple[Any, ...]:
        packed = self._parcel.packed() if self._full else None
        return _Shipped, (self._function, self._parcel.name, packed, self._args)


class _Shipped:
    """A task that has crossed to another process. It unpacks only when it runs, on the worker."""

    def __init__(self, function: Callable[..., Any], name: str, packed: bytes | None, args: Sequence[Any]) -> None:
        self._function = function
        self._name = name
        self._packed = packed
        self._args = args

    def __call__(self) -> Any:
        content = _unpack(self._name, self._packed)
        return content if isinstance(content, _Missing) else self._function(content, *self._args)


def _run(task: Callable[[], Any]) -> Any:
    return task()


def is_dask(executor: Any) -> bool:
    return hasattr(executor, "scheduler_info")


def require_blocking(client: Any) -> None:
    if client.asynchronous:
        raise ValueError(
            "The Dask client is asynchronous, and a solve would block its event loop. Use a client without "
            "asynchronous=True, or solve on another thread: await asyncio.to_thread(problem.solve, ...)."
        )


class Workers:
    """The executor stays the user's: it is never shut down."""

    def __init__(self, executor: Any, content: Any) -> None:
        self._executor = executor
        self._parcel = Parcel(content)
        self._is_dask = is_dask(executor)
        if self._is_dask:
            require_blocking(executor)

    def _submit(self, function: Callable[..., Any], args: Sequence[Any], full: bool) -> Any:
        task = _Task(function, self._parcel, args, full)
        if self._is_dask:
            return self._executor.submit(_run, task, key=f"volcut-{uuid.uuid4().hex}")
        return self._executor.submit(_run, task)

    def map(self, function: Callable[..., Any], arguments: Sequence[Sequence[Any]]) -> Iterator[Any]:
        """`function(content, *args)` for each entry, in order, until a limit. A worker's exception is raised here."""
        clock = oracle_clock()
        results = clock.results(self._submit(function, args, full=False) for args in arguments)
        for done, result in enumerate(results):
            if isinstance(result, _Missing):
                rest = [result, *results]
                self._parcel.packed()
                missing = [arguments[index] for index, each in enumerate(rest, done) if isinstance(each, _Missing)]
                again = clock.results(self._submit(function, args, full=True) for args in missing)
                yield from (next(again) if isinstance(each, _Missing) else each for each in rest)
            else:
                yield result
