"""Parameters that take a value of their own in each run."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stochepi.errors import StochepiError, shorten
from stochepi.expressions.parser import plain
from stochepi.model.fields import at


def is_uncertain(value: Any) -> bool:
    if isinstance(value, float | int | str):
        return False
    if isinstance(value, list | tuple | range) or hasattr(value, "ppf") or hasattr(value, "icdf"):
        return True
    # A pandas Series has an index, and is a table over time.
    return getattr(value, "ndim", 0) > 0 and not hasattr(value, "index")


def split_parameters(parameters: Any) -> tuple[Any, dict[str, Any]]:
    """The parameters with a number in place of each uncertain one, and the arrays and distributions."""
    if not isinstance(parameters, Mapping) or not any(map(is_uncertain, parameters.values())):
        return parameters, {}
    fixed, sources = dict(parameters), {}
    for key, value in parameters.items():
        if is_uncertain(value):
            name = plain(key) if isinstance(key, str) else key
            with at("parameters", str(name)):
                is_distribution = hasattr(value, "ppf") or hasattr(value, "icdf")
                sources[name] = value if is_distribution else _read_array(value)
                fixed[key] = float((_invert(value, np.array([0.5])) if is_distribution else sources[name])[0])
    return fixed, sources


def given_length(sources: Mapping[str, Any], runs: int | None) -> int | None:
    """The number of runs: `runs` if given, which every array of draws must match."""
    for name, source in sources.items():
        if isinstance(source, np.ndarray):
            runs = runs or len(source)
            if len(source) != runs:
                raise StochepiError(
                    f"There are {len(source):,} draws of {name} for {runs:,} runs. Give one for each run. "
                    "For values by node give a dict, for values over time a Series, or use sweep()."
                )
    return runs


def draw(sources: Mapping[str, Any], seed: int, runs: int) -> dict[str, NDArray[np.float64]]:
    """The values for the first `runs` runs. That of run k depends only on the seed, the name and k."""
    draws = {}
    for name, source in sources.items():
        if isinstance(source, np.ndarray):
            draws[name] = source[:runs]
            continue
        key = hashlib.sha256(f"{seed:x} {name}".encode()).digest()[:16]
        # Raw bits, since numpy promises to keep those from release to release.
        bits = np.random.Philox(key=int.from_bytes(key, "little")).random_raw(runs)
        with at("parameters", name):
            draws[name] = _invert(source, ((bits >> np.uint64(12)) + 0.5) * 2.0**-52)
    return draws


def _invert(distribution: Any, probabilities: NDArray[np.float64]) -> NDArray[np.float64]:
    inverse = distribution.ppf if hasattr(distribution, "ppf") else distribution.icdf
    try:
        values = np.asarray(inverse(probabilities), dtype=float)
    except (TypeError, ValueError) as error:
        raise StochepiError(
            f"Cannot draw from the distribution ({error}). "
            "Give it its arguments, as in stats.gamma(4, scale=0.1)."
        ) from None
    if values.shape != probabilities.shape or not np.isfinite(values).all():
        raise StochepiError("The distribution must give one finite number a draw. Check its arguments.")
    return values


def _read_array(given: Any) -> NDArray[np.float64]:
    try:
        values = np.array(given, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise StochepiError(f"Draws must be numbers, one for each run, not {shorten(given)}.") from None
    if values.ndim != 1 or not len(values):
        raise StochepiError(
            f"Draws must be a flat list with a number for each run, not of shape {values.shape}."
        )
    for run in np.flatnonzero(~np.isfinite(values))[:1]:
        raise StochepiError(f"The draw for run {run} is {values[run]}. Replace it with a finite number.")
    return values
