"""Work on arrays too large to hold at once."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import TypeVar

from stochepi.libraries import xr

BLOCK_VALUES = 2**24
Selection = Mapping[str, slice]
Labelled = TypeVar("Labelled", "xr.DataArray", "xr.Dataset")


def slices(length: int, values: int) -> Iterator[slice]:
    """Cuts of an axis of that length, in an array of that many values, into blocks of bounded size."""
    step = max(1, BLOCK_VALUES * length // max(values, 1))
    return (slice(first, min(first + step, length)) for first in range(0, max(length, 1), step))


def blockwise(array: xr.DataArray, dim: str, work: Callable[[Selection], Labelled]) -> Labelled:
    """Join what `work` makes of each selection along `dim`, so that only a block is ever in memory."""

    if array.size <= BLOCK_VALUES or dim not in array.dims:
        return work({})
    parts = [work({dim: part}) for part in slices(array.sizes[dim], array.size)]
    return xr.concat(parts, dim, coords="minimal", compat="override", join="override")
