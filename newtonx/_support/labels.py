"""The labels on the axes of pandas and xarray objects, which are read without importing either library."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from newtonx.errors import InputError


@dataclass(frozen=True, eq=False)
class AxisLabels:
    """One axis: its length, its name if xarray broadcasts by that, and its pandas index if it has one."""

    length: int
    name: Any
    index: Any

    def __eq__(self, other: Any) -> bool:
        is_alike = isinstance(other, AxisLabels) and (self.length, self.name) == (other.length, other.name)
        return is_alike and (self.index is None or other.index is None or self.index.equals(other.index))

    def __hash__(self) -> int:
        return self.length

    def is_permutation_of(self, other: "AxisLabels") -> bool:
        if self.index is None or other.index is None or self.length != other.length:
            return False
        return not self.index.equals(other.index) and set(self.index) == set(other.index)


Labels = tuple[AxisLabels, ...]


def labels_of(value: Any) -> Labels:
    """Return the axes of a Series, a DataFrame or a DataArray. Anything else has none."""
    kind = type(value)
    if hasattr(kind, "dims") and hasattr(kind, "indexes"):
        return tuple(AxisLabels(value.sizes[name], name, value.indexes.get(name)) for name in value.dims)
    if hasattr(kind, "axes") and hasattr(kind, "reindex"):
        return tuple(AxisLabels(len(index), None, index) for index in value.axes)
    return ()


def is_reordered(first: Labels, second: Labels) -> bool:
    """Tell whether two arrays have the same labels, or the same names of axes, in another order."""
    names, others = ([axis.name for axis in axes] for axes in (first, second))
    is_transposed = names != others and None not in names and set(names) == set(others)
    return is_transposed or any(a.is_permutation_of(b) for a in first for b in second)


def is_misaligned(first: Labels, second: Labels) -> bool:
    """Tell whether pairing the elements of two arrays by position may differ from pairing them by label."""
    pairs = list(zip(reversed(first), reversed(second), strict=False))  # as broadcasting pairs them
    if pairs and first[0].name is None:
        pairs.append((first[0], second[0]))  # as in frame @ c - series
    return is_reordered(first, second) or any(a.length == b.length and a != b for a, b in pairs)


def misalignment(first: str, second: str) -> str:
    """Return the message for two arrays whose labels do not match."""
    return (
        f"The labels of {first} and {second} do not match, and newtonx pairs elements by position. Align them first, "
        "by `reindex_like` or xarray.broadcast, or drop the labels by `to_numpy()`."
    )


def require_same_order(labels: Mapping[str, Labels]) -> None:
    """Raise `InputError` if two of these named arrays have the same labels in another order."""
    named = [item for item in labels.items() if item[1]]
    for count, (name, own) in enumerate(named):
        for other_name, other in named[:count]:
            if is_reordered(own, other):
                raise InputError(misalignment(other_name, name))
