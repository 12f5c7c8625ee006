"""The time limit and Ctrl-C, also around native code that knows of neither.

Python handles Ctrl-C only between its own instructions. So a long native call runs on a thread of its own, while the
calling thread glances at the clock, and leaves the call behind when it must. The thread also takes HiGHS's scheduler
with it, which would otherwise fix the `threads` of the user's later HiGHS solves.

Code that is handed no clock obeys the deadline that is `in_force`. The judge runs under none, and is never cut short.
"""

import atexit
import ctypes
import math
import threading
import time
import weakref
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar, copy_context
from dataclasses import dataclass
from functools import partial
from queue import SimpleQueue
from typing import Any, TypeVar

T = TypeVar("T")

_GLANCE = 0.1  # seconds between looks at the clock and at pending signals
_GRACE = 0.5  # seconds past the deadline in which a solver stops by its own limit, or a small model reaches a method
_BRIEF = 1e9  # operations that take a small part of a second

_thread_state = ctypes.PYFUNCTYPE(ctypes.c_void_p)(("PyThreadState_GetDict", ctypes.pythonapi))


class OutOfTimeError(Exception):
    """The time limit came, or would come, in the middle of a step."""


def _nothing() -> None:
    pass


_at_glance: ContextVar[Callable[[], None]] = ContextVar("at_glance", default=_nothing)
_deadline: ContextVar[float] = ContextVar("deadline", default=math.inf)


@contextmanager
def _holding(variable: ContextVar[T], value: T) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def at_each_glance(action: Callable[[], None]) -> AbstractContextManager[None]:
    """What this thread does while it waits for native code. If the action raises, that code is left behind."""
    return _holding(_at_glance, action)


def in_force(deadline: float) -> AbstractContextManager[None]:
    """Within this, a long step raises `OutOfTimeError` at the deadline."""
    return _holding(_deadline, deadline)


def _is_done_soon(future: Any) -> bool:
    if not future.done():
        with suppress(TimeoutError):
            future.exception(_GLANCE)
    return bool(future.done())


def _serve(tasks: SimpleQueue[tuple[Future[Any], Callable[[], Any]] | None]) -> None:
    # SuperLU keeps its books in this dictionary. Python's exit would free it under a running call, and fail.
    _kept = ctypes.cast(_thread_state(), ctypes.py_object).value
    while task := tasks.get():
        future, work = task
        try:
            future.set_result(work())
        except BaseException as error:  # noqa: BLE001 - the waiting thread raises it
            future.set_exception(error)
        del task, future, work


class _Worker(threading.Thread):
    """An executor's thread would take no work once the main thread has ended."""

    def __init__(self) -> None:
        self.tasks: SimpleQueue[Any] = SimpleQueue()
        super().__init__(target=_serve, args=[self.tasks], name="volcut-native", daemon=True)


@atexit.register
def _end_workers() -> None:
    """Work that was left behind is awaited. The libraries that it runs in must not be unloaded under it."""
    workers = [thread for thread in threading.enumerate() if isinstance(thread, _Worker) and thread.is_alive()]
    for worker in workers:
        worker.tasks.put(None)
    for worker in workers:
        worker.join()


class NativeThread:
    """One thread for any number of calls. It ends when this object goes."""

    def __init__(self) -> None:
        self._worker: _Worker | None = None

    def _submit(self, future: Future[T], work: Callable[[], T]) -> None:
        if not (self._worker and self._worker.is_alive()):  # a forked child has lost it
            self._worker = _Worker()
            weakref.finalize(self, self._worker.tasks.put, None)
            self._worker.start()
        context = copy_context()  # NumPy keeps its error state there
        context.run(_at_glance.set, _nothing)
        self._worker.tasks.put((future, partial(context.run, work)))

    def glances(
        self, work: Callable[[], T], deadline: float, cancel: Callable[[], None] = _nothing
    ) -> Generator[None, None, T]:
        """One after each short wait. Raises `OutOfTimeError`. Work that is left behind is told to `cancel`."""
        future: Future[T] = Future()
        try:
            self._submit(future, work)
            while not _is_done_soon(future):
                Clock(deadline).with_grace().check()
                yield
                _at_glance.get()()
        finally:
            if not future.done():
                cancel()
        return future.result()

    def run(self, work: Callable[[], T], deadline: float, cancel: Callable[[], None] = _nothing) -> T:
        """The same for a caller with nothing to do meanwhile."""
        glances = self.glances(work, deadline, cancel)
        try:
            while True:
                next(glances)
        except StopIteration as end:
            return end.value
        finally:
            glances.close()


@dataclass
class Clock:
    """For steps that have no point to give if they are cut short."""

    deadline: float = math.inf
    """On the scale of `time.perf_counter`."""

    def check(self) -> None:
        if time.perf_counter() > self.deadline:
            raise OutOfTimeError

    def with_grace(self) -> "Clock":
        return Clock(self.deadline + _GRACE)

    def stop(self) -> None:
        """Raise nothing from now on. Once a method has begun, a limit must end with its best point."""
        self.deadline = math.inf

    def run(self, work: Callable[[], T], operations: float) -> T:
        """As `stoppable`, and by this clock's deadline too."""
        with in_force(min(self.deadline, _deadline.get())):
            return stoppable(work, operations)

    def watched(self, items: Iterable[T]) -> Iterator[T]:
        for item in items:
            self.check()
            yield item

    def wait(self, future: Any) -> None:
        """Until the future of an executor or of Dask is done."""
        while not _is_done_soon(future):
            self.check()

    def results(self, submitted: Iterable[Any]) -> Iterator[Any]:
        """Of futures, in order. Those that are no longer wanted are cancelled."""
        futures: list[Any] = []
        try:
            futures.extend(self.watched(submitted))
            for future in self.watched(futures):
                self.wait(future)
                yield future.result()
        finally:
            for future in futures:
                if not future.done():
                    future.cancel()


def oracle_clock() -> Clock:
    """For the calls of an oracle. One that is quick is still answered at the deadline in force."""
    return Clock(_deadline.get()).with_grace()


def stoppable(work: Callable[[], T], operations: float) -> T:
    """What `work` returns. If it may be long it gets a thread, which Ctrl-C and the deadline in force leave behind.

    So it must change nothing that others read, and must not hold the interpreter's lock for long.
    """
    if operations < _BRIEF:
        return work()
    Clock(deadline := _deadline.get()).check()
    return work() if isinstance(threading.current_thread(), _Worker) else NativeThread().run(work, deadline)
