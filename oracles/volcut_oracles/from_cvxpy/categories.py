"""The categories of pandas columns in parts. A part that inferred its own gives the same code to another label."""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from volcut_oracles.external.replies import Reply
from volcut_oracles.support.errors import ModelError

ADVICE = "Give all parts one pd.CategoricalDtype, call .categorize() on a Dask DataFrame, or drop the column."


def _changed(data: Any, change: Callable[[str, Any], Any], place: str = "") -> Any:
    """The data with `change(place, dtype)` for each categorical dtype. What keeps its dtype is not copied."""
    if (pandas := sys.modules.get("pandas")) is None:
        return data
    if isinstance(data, pandas.DataFrame):
        for number, (label, dtype) in enumerate(data.dtypes.items()):
            if isinstance(dtype, pandas.CategoricalDtype):
                column = data.iloc[:, number].array
                if (new := _changed(column, change, f"{place}[{label!r}]")) is not column:
                    data = data.copy(deep=False)
                    data.isetitem(number, new)
    elif isinstance(getattr(data, "dtype", None), pandas.CategoricalDtype):
        if (dtype := change(place, data.dtype)) is not data.dtype:
            data = data.astype(dtype)
    elif isinstance(data, tuple | list | dict):
        return _changed_entries(data, change, place)
    if isinstance(data, pandas.DataFrame | pandas.Series):
        index = _changed(data.index, change, f"{place}.index")
        return data if index is data.index else data.set_axis(index)
    return data


def _changed_entries(data: Any, change: Callable[[str, Any], Any], place: str) -> Any:
    entries = data if isinstance(data, dict) else dict(enumerate(data))
    nested = {key: entry for key, entry in entries.items() if not isinstance(entry, float | int | str)}
    new = {key: _changed(entry, change, f"{place}[{key!r}]") for key, entry in nested.items()}
    if all(new[key] is entry for key, entry in nested.items()):
        return data
    new = entries | new
    return new if isinstance(data, dict) else getattr(data, "_make", type(data))(new.values())


@dataclass(frozen=True)
class _Column:
    dtype: Any
    """That of the first part, or of all together if they can be united."""
    names: tuple[str, ...]
    """The first part, and then one that differs from it, if any does."""
    is_inferred: bool
    """Whether all are sorted and unordered, as pandas makes them from data."""

    def joined(self, other: _Column) -> _Column:
        ours, theirs = self.dtype.categories, other.dtype.categories
        is_inferred = self.is_inferred and other.is_inferred
        if ours.equals(theirs):
            return replace(self, names=(self.names + other.names[1:])[:2], is_inferred=is_inferred)
        names = (*self.names, other.names[0])[:2]
        if is_inferred and (union := ours.union(theirs, sort=False)).inferred_type == ours.inferred_type:
            return _Column(type(self.dtype)(union.sort_values()), names, True)
        return _Column(self.dtype, names, False)


@dataclass(frozen=True)
class Categories(Reply):
    columns: Mapping[str, _Column]
    """By their place in a part, such as `['shop']`."""

    @staticmethod
    def of(part: Any, name: str) -> Categories:
        columns = {}

        def note(place: str, dtype: Any) -> Any:
            if len(dtype.categories):
                columns[place] = _Column(dtype, (name,), not dtype.ordered and dtype.categories.is_monotonic_increasing)
            return dtype

        _changed(part, note)
        return Categories(columns)

    @classmethod
    def _rules(cls, replies: Sequence[Self]) -> dict[str, object]:
        columns: dict[str, _Column] = {}
        for reply in replies:
            for place, column in reply.columns.items():
                columns[place] = columns[place].joined(column) if place in columns else column
        return {"columns": columns}

    def common(self) -> dict[str, Any]:
        """For each column whose parts differ, the dtype that pandas would infer from all its rows."""
        differing = {place: column for place, column in self.columns.items() if len(column.names) > 1}
        for place, column in differing.items():
            if not column.is_inferred:
                raise ModelError(
                    f"The categories of part{place} differ between {' and '.join(column.names)}, and have no common "
                    f"order, so one code would stand for several labels. {ADVICE}"
                )
        return {place: column.dtype for place, column in differing.items()}


def with_categories(part: Any, dtypes: Mapping[str, Any]) -> Any:
    return _changed(part, dtypes.get) if dtypes else part
