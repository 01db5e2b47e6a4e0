"""Parameters and initial counts that take a value of their own in each run."""

import hashlib
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from stochepi.arrays import FloatArray
from stochepi.errors import StochepiError, shorten, warn
from stochepi.expressions.parser import plain
from stochepi.expressions.tree import SIZE0
from stochepi.model import Model
from stochepi.model.drawn import Drawn, is_distribution
from stochepi.model.fields import at, is_keyed_by_node
from stochepi.problem import Problem
from stochepi.problem.initial import starting_state
from stochepi.problem.problem import Draws
from stochepi.results.contents import unused

_CHECKED_AT_ONCE = 4096


def is_uncertain(value: object) -> bool:
    if isinstance(value, float | int | str):
        return False
    if isinstance(value, list | tuple | range) or is_distribution(value):
        return True
    # A pandas Series has an index, and is a table over time or values by node.
    return getattr(value, "ndim", 0) > 0 and not hasattr(value, "index")


class UncertainInputs(dict[str, object]):
    """The arrays and distributions among the inputs, by the name of their draws."""

    def __init__(self, model: object, whole_people: bool) -> None:
        super().__init__()
        self._taken = [*model.parameters, *model.initial] if isinstance(model, Model) else []
        self._whole_people = whole_people

    def take_parameters(self, parameters: Mapping[str, object]) -> dict[str, object]:
        """The parameters, with a stand-in for each that is uncertain."""
        fixed = dict(parameters)
        for key, value in parameters.items():
            name = plain(key) if isinstance(key, str) else key
            with at("parameters", str(name)):
                if is_uncertain(value):
                    fixed[key] = self._add(name, value)
                elif isinstance(value, Drawn):
                    fixed[key] = self._drawn(value.name, value, False)
                elif isinstance(value, Mapping) and is_keyed_by_node(value):
                    fixed[key] = {
                        node: self._drawn(f"{name}@{node}", x, is_uncertain(x)) for node, x in value.items()
                    }
        return fixed

    def take_initial(self, initial: Mapping[str, object]) -> dict[str, object]:
        """Likewise. Here a list names people, so only a distribution is drawn."""
        fixed = dict(initial)
        for key, value in initial.items():
            with at("initial", str(key)):
                if isinstance(value, Mapping):
                    fixed[key] = {node: self._count(f"initial_{key}@{node}", x) for node, x in value.items()}
                else:
                    fixed[key] = self._count(f"initial_{key}", value)
        return fixed

    def count_runs(self, problem: Problem, runs: int | None) -> int | None:
        """The number of runs: `runs` if given, which every array of draws must match."""
        for name, given in self.items():
            if not isinstance(given, np.ndarray):
                continue
            if name in problem.overrides and len(given) == problem.nodes > 1:
                warn(
                    f"The {len(given):,} values of {name} are read as draws, one for each run, though there "
                    "are as many nodes. For values by node give a dict, as in dict(zip(labels, values))."
                )
            is_new = name in problem.model.parameters and problem.carried is None
            for stratum in problem.model._strata if is_new else ():
                if len(given) == len(stratum.labels) > 1:
                    warn(
                        f"The {len(given):,} values of {name} are read as draws, one for each run, though "
                        f"{stratum.name} has as many labels. For values by label give "
                        f'{{"by": "{stratum.name}", "values": [...]}}.'
                    )
            if len(given) != (runs := runs or len(given)):
                raise StochepiError(
                    f"There are {len(given):,} draws of {name} for {runs:,} runs. Give one for each run. "
                    "For values by node give a dict, for values over time a Series, or use sweep()."
                )
        return runs

    def draw(self, seed: int, runs: int) -> Draws:
        """Inverse transform sampling. The value for run k depends only on the seed, the name and k."""
        draws = {}
        for name, given in self.items():
            if isinstance(given, np.ndarray):
                draws[name] = given[:runs]
                continue
            key = hashlib.sha256(f"{seed:x} {name}".encode()).digest()[:16]
            # Raw bits, since numpy promises to keep those from release to release.
            bits = np.random.Philox(key=int.from_bytes(key, "little")).random_raw(runs)
            with at(name):
                draws[name] = _invert(given, ((bits >> np.uint64(12)) + 0.5) * 2.0**-52)
        return draws

    def _count(self, name: str, value: object) -> object:
        uncertain = is_distribution(value)
        return self._drawn(name, _Rounded(value) if uncertain and self._whole_people else value, uncertain)

    def _drawn(self, name: str, value: object, uncertain: bool) -> object:
        if isinstance(value, Drawn) and value.values is not None:
            self[value.name] = value.values
            return Drawn(value.name, value.typical)
        if not uncertain:
            return value
        name = unused(name, [*self._taken, *self])
        return Drawn(name, self._add(name, value))

    def _add(self, name: str, value: object) -> float:
        """Returns a typical value."""
        if is_distribution(value):
            self[name] = value
            return float(_invert(value, np.array([0.5]))[0])
        self[name] = values = _read_array(value)
        return float(values[0])


class _Rounded(NamedTuple):
    distribution: object

    def ppf(self, probabilities: FloatArray) -> FloatArray:
        drawn = _invert(self.distribution, probabilities)
        if 0 < _invert(self.distribution, np.array([0.99]))[0] < 1:
            warn(
                "An initial count is drawn from a distribution that lies below 1, and is rounded to whole "
                'people. For a share, draw a parameter and use it, as in initial={"I": "share * N0"}.'
            )
        return np.floor(drawn + 0.5)


def check_start(problem: Problem, draws: Draws, whole: bool = True) -> None:
    """Refuse a start, or a draw, that no run could use."""
    runs = max(map(len, draws.values()), default=1)
    for first in range(0, runs, _CHECKED_AT_ONCE):
        some = {name: drawn[first : first + _CHECKED_AT_ONCE] for name, drawn in draws.items()}
        sizes = starting_state(problem, some, whole).sizes
        if draws and problem.carried is not None:
            sizes = sizes[np.arange(first, min(first + _CHECKED_AT_ONCE, runs)) % len(sizes)]
        if problem.structure.resolution.requirements:
            problem.check_requirements(problem.parameter_bindings(some) | {SIZE0: sizes})


def _invert(distribution: object, probabilities: FloatArray) -> FloatArray:
    inverse = getattr(distribution, "ppf" if hasattr(distribution, "ppf") else "icdf")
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


def _read_array(given: object) -> FloatArray:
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
