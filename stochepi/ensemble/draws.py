"""Parameters and initial counts that take a value of their own in each run."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stochepi.errors import StochepiError, shorten, warn
from stochepi.expressions.parser import plain
from stochepi.model import Model
from stochepi.model.drawn import Drawn, is_distribution
from stochepi.model.fields import at
from stochepi.problem import Problem
from stochepi.problem.parameters import is_keyed_by_node
from stochepi.results.contents import unused


def is_uncertain(value: Any) -> bool:
    if isinstance(value, float | int | str):
        return False
    if isinstance(value, list | tuple | range) or is_distribution(value):
        return True
    # A pandas Series has an index, and is a table over time or values by node.
    return getattr(value, "ndim", 0) > 0 and not hasattr(value, "index")


class Sources(dict[str, Any]):
    """The arrays and distributions among the inputs, by the name of their draws."""

    def __init__(self, model: object, whole_people: bool) -> None:
        super().__init__()
        self._taken = [*model.parameters, *model.initial] if isinstance(model, Model) else []
        self._whole_people = whole_people

    def take_parameters(self, parameters: Any) -> Any:
        """The parameters, with a stand-in for each that is uncertain."""
        if not isinstance(parameters, Mapping):
            return parameters
        fixed = dict(parameters)
        for key, value in parameters.items():
            name = plain(key) if isinstance(key, str) else key
            with at("parameters", str(name)):
                if is_uncertain(value):
                    fixed[key] = self._add(name, value)
                elif isinstance(value, Mapping) and is_keyed_by_node(value):
                    fixed[key] = {
                        node: self._drawn(f"{name}@{node}", x, is_uncertain(x)) for node, x in value.items()
                    }
        return fixed

    def take_initial(self, initial: Any) -> Any:
        """Likewise. Here a list names people, so only a distribution is drawn."""
        if not isinstance(initial, Mapping):
            return initial
        fixed = dict(initial)
        for key, value in initial.items():
            with at("initial", str(key)):
                if isinstance(value, Mapping):
                    fixed[key] = {node: self._count(f"initial_{key}@{node}", x) for node, x in value.items()}
                else:
                    fixed[key] = self._count(f"initial_{key}", value)
        return fixed

    def _count(self, name: str, value: Any) -> Any:
        uncertain = is_distribution(value)
        return self._drawn(name, _Rounded(value) if uncertain and self._whole_people else value, uncertain)

    def _drawn(self, name: str, value: Any, uncertain: bool) -> Any:
        if isinstance(value, Drawn) and value.values is not None:
            self[value.name] = value.values
            return Drawn(value.name, value.typical)
        if not uncertain:
            return value
        name = unused(name, [*self._taken, *self])
        return Drawn(name, self._add(name, value))

    def _add(self, name: str, value: Any) -> float:
        self[name] = value if is_distribution(value) else _read_array(value)
        return float((_invert(value, np.array([0.5])) if is_distribution(value) else self[name])[0])


class _Rounded(NamedTuple):
    distribution: Any

    def ppf(self, probabilities: NDArray[np.float64]) -> NDArray[np.float64]:
        drawn = _invert(self.distribution, probabilities)
        if 0 < _invert(self.distribution, np.array([0.99]))[0] < 1:
            warn(
                "An initial count is drawn from a distribution that lies below 1, and is rounded to whole "
                'people. For a share, draw a parameter and use it, as in initial={"I": "share * N0"}.'
            )
        return np.floor(drawn + 0.5)


def warn_of_values_by_node(problem: Problem, sources: Mapping[str, Any]) -> None:
    for name, source in sources.items():
        if name in problem.overrides and isinstance(source, np.ndarray) and len(source) == problem.nodes > 1:
            warn(
                f"The {len(source):,} values of {name} are read as draws, one for each run, though "
                "there are as many nodes. For values by node give a dict, as in dict(zip(labels, values))."
            )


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
        with at(name):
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
