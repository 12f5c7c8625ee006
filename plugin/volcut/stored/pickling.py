"""Makes `pickle`, `cloudpickle` and `copy` write each kind as plain data, and read that of any version.

A pickle calls `volcut.Result._stored(version, name, *arguments)` for an empty object, whose state is then
`(version, data)`.
"""

from typing import Any

from volcut.result import Result
from volcut.stored import retired
from volcut.stored.kinds import KINDS, Kind
from volcut.stored.migrations import migrated
from volcut.stored.version import VERSION, refuse_newer

_ENTRY = "_stored"


class _Maker:
    """A pickle reaches it through a public class, so that this module may move too."""

    def __call__(self, version: int, name: str, *arguments: Any) -> Any:
        refuse_newer(version)
        cls = KINDS[name].cls
        return cls.__new__(cls, *arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return getattr, (Result, _ENTRY)


_make = _Maker()


def _register(name: str, kind: Kind) -> None:
    def state_of(item: Any) -> tuple[int, Any]:
        return VERSION, kind.data(item)

    def set_state(item: Any, state: Any) -> None:
        kind.fill(item, migrated(name, state))

    def reduce(item: Any, protocol: int = 0) -> Any:
        if type(item) is not kind.cls:  # a subclass, such as the user's of an error
            return super(kind.cls, item).__reduce__()
        return _make, (VERSION, name, *kind.arguments(item)), state_of(item)

    # Not through `copyreg`, where Dask gives every error an entry that calls `__reduce__`.
    kind.cls.__reduce__ = kind.cls.__reduce_ex__ = reduce
    kind.cls.__getstate__ = state_of  # Pyomo's `clone` calls this itself
    kind.cls.__setstate__ = set_state


def register() -> None:
    setattr(Result, _ENTRY, _make)
    for name, kind in KINDS.items():
        _register(name, kind)
    retired.register()
