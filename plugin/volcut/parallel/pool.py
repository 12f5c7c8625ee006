"""Residents on a pool of processes.

A pool hands a task to any of its processes. So each resident goes in one long task, which answers questions over a
pair of sockets until that is shut. One whose task has not begun, or has ended, answers in this process.
"""

import pickle
import selectors
import socket
import time
import weakref
from collections.abc import Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from contextlib import suppress
from functools import partial
from typing import Any

from volcut.parallel.hosts import Resident
from volcut_oracles.external.replies import Reply
from volcut_oracles.support.clock import OutOfTimeError, at_each_glance

_PATIENCE = 10.0  # seconds, in which a new process imports VOLCUT; a task that takes longer to begin is in a queue
_HELLO = b"!"
_CLOSED = (EOFError, OSError, pickle.UnpicklingError)


def _is_readable(line: socket.socket, seconds: float = 0.0) -> bool:
    with selectors.DefaultSelector() as selector:
        selector.register(line, selectors.EVENT_READ)
        return bool(selector.select(seconds))


def _send(line: socket.socket, message: Any) -> None:
    line.sendall(pickle.dumps(message, pickle.HIGHEST_PROTOCOL))


def _received(line: socket.socket) -> Any:
    """There is one message on its way at most, so the buffer takes nothing of the next."""
    with line.makefile("rb") as stream:
        return pickle.load(stream)


def _shut(line: socket.socket) -> None:
    """To close it would not do, since forked processes hold copies."""
    with suppress(OSError):
        line.shutdown(socket.SHUT_RDWR)


def _ended(far_end: socket.socket, _task: object = None) -> None:
    with far_end:
        _shut(far_end)


def _serve(line: socket.socket, resident: Resident) -> None:
    def glance() -> None:
        if _is_readable(line):
            raise EOFError

    with line, suppress(*_CLOSED), at_each_glance(glance):
        line.sendall(_HELLO)
        while True:
            _send(line, resident.answer(*_received(line)))


class Lodger:
    """Stands for a resident. It blocks until the reply comes, so each is asked on a thread of its own."""

    def __init__(self, pool: ProcessPoolExecutor, resident: Resident) -> None:
        self._resident = resident
        self._line, far_end = socket.socketpair()
        weakref.finalize(self, self._line.close)
        self._due = time.perf_counter() + _PATIENCE
        self._has_begun = self._is_dismissed = False
        self._task = None
        try:
            self._task = pool.submit(_serve, far_end, resident)
            self._task.add_done_callback(partial(_ended, far_end))
        except BrokenExecutor:
            _ended(far_end)

    def answer(self, values: bytes, question: str, args: Sequence[Any]) -> Reply:
        with suppress(*_CLOSED):
            if not self._has_begun and _is_readable(self._line, max(self._due - time.perf_counter(), 0.0)):
                self._has_begun = self._line.recv(1) == _HELLO
            if self._has_begun:
                _send(self._line, (values, question, args))
                return _received(self._line)
        if self._is_dismissed:
            raise OutOfTimeError
        return self._resident.answer(values, question, args)

    def dismiss(self) -> None:
        self._is_dismissed = True
        _shut(self._line)
        if self._task:
            self._task.cancel()
