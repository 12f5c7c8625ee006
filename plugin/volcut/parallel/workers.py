"""Calls on the user's executor. Scheduling, and retrying after a worker's death, are the executor's job.

The oracle and its data travel in a `Parcel`. Between threads nothing is copied. Between processes a
task normally carries the parcel's name alone; a worker that lacks it says so, and is sent it once.
"""

from __future__ import annotations

import pickle
import threading
import uuid
from collections import OrderedDict
from collections.abc import Callable, Sequence
from typing import Any

import cloudpickle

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


class Workers:
    """The executor stays the user's: it is never shut down."""

    def __init__(self, executor: Any, content: Any) -> None:
        self._executor = executor
        self._parcel = Parcel(content)
        self._is_dask = is_dask(executor)

    def _submit(self, function: Callable[..., Any], args: Sequence[Any], full: bool) -> Any:
        task = _Task(function, self._parcel, args, full)
        if self._is_dask:
            return self._executor.submit(_run, task, key=f"volcut-{uuid.uuid4().hex}")
        return self._executor.submit(_run, task)

    def map(self, function: Callable[..., Any], arguments: Sequence[Sequence[Any]]) -> list[Any]:
        """`function(content, *args)` for each entry, in order. A worker's exception is raised here."""
        futures = [self._submit(function, args, full=False) for args in arguments]
        try:
            results = [future.result() for future in futures]
            missing = [index for index, result in enumerate(results) if isinstance(result, _Missing)]
            if missing:
                self._parcel.packed()
            futures = [self._submit(function, arguments[index], full=True) for index in missing]
            for index, future in zip(missing, futures, strict=True):
                results[index] = future.result()
        finally:
            for future in futures:
                if not future.done():
                    future.cancel()
        return results
