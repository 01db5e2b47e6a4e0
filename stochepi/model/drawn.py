"""The place of a value that each run draws for itself."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from stochepi.arrays import FloatArray


@dataclass(frozen=True)
class Drawn:
    """It stands in `initial` or among values by node, and reads the draws called `name`.

    `typical` serves wherever one value must stand for all runs. A result's `inputs` hold the `values` too.
    """

    name: str
    typical: float
    values: FloatArray | None = field(default=None, compare=False, repr=False)


def is_distribution(value: object) -> bool:
    return hasattr(value, "ppf") or hasattr(value, "icdf")


def drawn_in(value: object) -> list[Drawn]:
    """The stand-ins in one entry of `parameters` or `initial`."""
    return [x for x in (value.values() if isinstance(value, dict) else [value]) if isinstance(x, Drawn)]


def with_values(value: object, draws: Mapping[str, FloatArray]) -> Any:
    """The entry, with each stand-in holding its draws."""
    if isinstance(value, dict):
        return {key: with_values(entry, draws) for key, entry in value.items()}
    return replace(value, values=draws[value.name]) if isinstance(value, Drawn) else value
