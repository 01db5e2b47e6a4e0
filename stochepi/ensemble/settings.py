"""Checking the keywords that say how many runs to make, what to keep of them, and where to compute them."""

from __future__ import annotations

import numbers
import os
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

from stochepi.ensemble.tasks import Progress
from stochepi.errors import StochepiError, shorten
from stochepi.model import fields

if TYPE_CHECKING:
    from stochepi.measures import Measure

_KEEP = ("paths", "summary", "measures")


class Sampling(NamedTuple):
    """Which runs to make, and what to keep of them."""

    runs: int | None
    seed: int | None
    keep: str
    measures: Mapping[str, Measure]
    precision: Mapping[str, float]


class Executor(Protocol):
    """A `concurrent.futures` executor, or a Dask client."""

    @property
    def submit(self) -> Callable[..., Any]: ...


class Execution(NamedTuple):
    """Where the runs are computed and written. No number depends on it."""

    workers: int | None
    executor: Executor | None
    store: str | os.PathLike[str] | None
    progress: Progress | None

    def checked(self) -> Execution:
        workers, executor, store, progress = self
        if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
            raise StochepiError(
                f"executor must be a Dask client or a concurrent.futures executor, not {shorten(executor)}. "
                "For a Dask cluster or a scheduler's address, pass dask.distributed.Client(it)."
            )
        if store is not None and not (isinstance(store, str | os.PathLike) and os.fspath(store)):
            raise StochepiError(f"store must be the path of a folder, not {shorten(store)}.")
        if progress is not None and not callable(progress):
            raise StochepiError(f"progress must be a function of (done, total), not {shorten(progress)}.")
        return Execution(_count(workers, "workers"), executor, store, progress)


def read_sampling(runs: float | None, seed: object, keep: str, given: object, precision: object) -> Sampling:
    """`given` is the keyword `measures`."""
    if not isinstance(keep, str) or keep not in _KEEP:
        with fields.at("keep"):
            fields.choice(keep, _KEEP)
    measures = {}
    if given is not None:
        from stochepi.measures import read_measures

        measures = read_measures(given)
    if keep == "measures" and not measures:
        raise StochepiError('keep="measures" keeps only the measures. Name some, as in measures=["peak(I)"].')
    targets = {} if precision is None else _precision(precision)
    return Sampling(_count(runs, "runs"), None if seed is None else _seed(seed), keep, measures, targets)


def _count(value: float | None, what: str) -> int | None:
    return None if value is None else fields.whole(value, what, 1)


def _seed(seed: object) -> int:
    if isinstance(seed, bool) or not isinstance(seed, int | numbers.Integral) or seed < 0:
        raise StochepiError(f"seed must be an integer, 0 or more, not {shorten(seed)}.")
    return int(seed)


def _precision(given: object) -> dict[str, float]:
    if not isinstance(given, Mapping) or not given:
        raise StochepiError(
            f'precision must be a dict such as {{"peak_I": 5}}, not {shorten(given)}: for each measure or '
            "variable, the half-width wanted for the 95% interval of its mean."
        )
    for name, value in given.items():
        with fields.at("precision", str(name)):
            if fields.number(value, "The half-width") <= 0:
                raise StochepiError(f"The half-width must be more than 0, not {value:g}.")
    return {name: float(value) for name, value in given.items()}
