"""Between a dataclass and a dict whose keys belong to the format."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

Data = dict[str, Any]


@dataclass(frozen=True)
class Layout:
    """A key for each field, in their order. So a field may be renamed, but one that is added needs a key."""

    cls: type
    keys: str = ""

    @cached_property
    def _pairs(self) -> list[tuple[str, str]]:
        return list(zip(self.keys.split(), (field.name for field in fields(self.cls)), strict=True))

    def data(self, item: Any) -> Data:
        return {key: getattr(item, name) for key, name in self._pairs}

    def arguments(self, data: Mapping[str, Any]) -> Data:
        return {name: data[key] for key, name in self._pairs}
