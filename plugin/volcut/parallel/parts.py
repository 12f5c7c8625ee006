"""The parts of a `sum_over` or a `for_all`: where they are built, and the rounds that ask them."""

import pickle
import sys
from collections import OrderedDict
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from os import PathLike
from typing import Any

import numpy as np

from volcut.parallel.hosts import Host, InProcess, Question, built_here
from volcut.parallel.workers import is_dask
from volcut_oracles.external.remote import Remote
from volcut_oracles.from_cvxpy.categories import Categories
from volcut_oracles.from_cvxpy.recipes import Recipe
from volcut_oracles.support.clock import Clock, oracle_clock

_REMEMBERED = 6  # replies; the graph asks about one point several times


def _listed(parts: Any) -> list[Any]:
    if hasattr(parts, "to_delayed"):
        if hasattr(parts, "numblocks"):
            parts = parts.rechunk({axis: -1 for axis, count in enumerate(parts.numblocks) if axis and count > 1})
            return list(parts.to_delayed(optimize_graph=False).ravel())  # which would drop a persisted array's futures
        return list(parts.to_delayed())
    if isinstance(parts, tuple) and any(hasattr(each, "npartitions") for each in parts):
        raise TypeError(
            "parts is a tuple of Dask collections. To pair their blocks, pass "
            "zip(X.to_delayed().ravel(), y.to_delayed()). To make each one part, pass a list."
        )
    is_one_part = isinstance(parts, str | bytes | PathLike | Mapping) or hasattr(parts, "columns")
    if is_one_part or hasattr(parts, "dask") or not isinstance(parts, Iterable):
        raise TypeError(
            f"parts must be a Dask array or DataFrame, or a sequence of parts, but is a {type(parts).__name__}. "
            "For a single part, write [part]."
        )
    return list(parts.ravel() if isinstance(parts, np.ndarray) and parts.dtype == object else parts)


class HostedParts:
    """The built parts live as long as this does, or until a solve with another executor moves them."""

    def __init__(self, parts: Any, recipe: Recipe, two_stage: Callable[..., Any]) -> None:
        """`two_stage` is as in `Recipe`."""
        self._two_stage = two_stage
        self._parts = _listed(parts)
        if not self._parts:
            raise ValueError(f"{recipe.name} got no parts. Check the list of files, or pass an empty part.")
        self._recipe = recipe
        self.name = recipe.name
        self.stand_ins = recipe.stand_ins
        self.parameters = recipe.parameters
        self._host: Host | None = None
        self._are_categories_common = False
        self._replies: OrderedDict[bytes, Any] = OrderedDict()

    def _names(self) -> list[str]:
        labels = [f" ({part})" if isinstance(part, str | PathLike) else "" for part in self._parts]
        return [f"part {number}{label} of {self.name}" for number, label in enumerate(labels)]

    def _placed(self, executor: Any, clock: Clock) -> Host:
        """Futures stay on their cluster, with or without an executor."""
        client = executor if is_dask(executor) else _cluster().client_of(self._parts) if "dask" in sys.modules else None
        if self._host and self._host.serves(client):
            return self._host
        self._host = None
        self._replies.clear()
        self._host = self._built({}, client, _threads(executor), clock)
        self._are_categories_common = False
        return self._host

    def _built(self, dtypes: Mapping[str, Any], client: Any, threads: ThreadPoolExecutor | None, clock: Clock) -> Host:
        recipe = self._recipe.prepared(self._two_stage, dtypes)
        if client is None:
            return InProcess(built_here(self._parts, self._names(), recipe, threads, clock))
        host: Host = _cluster().built_on(client, self._parts, self._names(), recipe)
        return host

    def _last_host(self, clock: Clock) -> Host:
        """Parts that a cluster has lost are built there again, if it still runs."""
        if self._host and self._host.is_alive:
            return self._host
        client = self._host and self._host.client
        return self._placed(client if client and client.status == "running" else None, clock)

    def _with_common_categories(self, threads: ThreadPoolExecutor | None, clock: Clock) -> Host:
        """Only a loaded part shows its categories. If they differ, the parts are built again."""
        host = self._last_host(clock)
        if self._are_categories_common:
            return host
        categories = host.ask(Question(b"", "categories", ()), threads, clock)
        assert isinstance(categories, Categories)
        if dtypes := categories.common():
            client, self._host = host.client, None
            del host  # so that the data is not held twice
            self._host = host = self._built(dtypes, client, threads, clock)
        self._are_categories_common = True
        return host

    def _ask(self, values: bytes, executor: Any, clock: Callable[[], Clock], name: str, *args: Any) -> Any:
        question = Question(values, name, args)
        if (key := pickle.dumps(question)) not in self._replies:
            host = self._with_common_categories(_threads(executor), clock())
            self._replies[key] = host.ask(question, _threads(executor), clock())
            if len(self._replies) > _REMEMBERED:
                self._replies.popitem(last=False)
        self._replies.move_to_end(key)
        return self._replies[key]

    def ask(self, question: str, *args: Any) -> Any:
        return self._ask(self._recipe.values(), None, oracle_clock, question, *args)

    def remote(self, executor: Any, clock: Clock) -> Remote:
        values = self._recipe.values()
        self._placed(executor, clock)
        survey = self._ask(values, executor, lambda: clock, "survey")
        return Remote(partial(self._ask, values, executor, oracle_clock), survey)


def _cluster() -> Any:
    """Dask is an extra."""
    from volcut.parallel import cluster

    return cluster


def _threads(executor: Any) -> ThreadPoolExecutor | None:
    """Parts outlive a solve, and would occupy a pool of processes for good. So they then stay in this one."""
    return executor if isinstance(executor, ThreadPoolExecutor) else None
