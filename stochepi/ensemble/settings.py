"""Checking the keywords that say how to run, and making the engine that they ask for."""

from __future__ import annotations

import math
import numbers
import os
from collections.abc import Mapping
from typing import Any

from stochepi import engines
from stochepi.engines.contract import Engine
from stochepi.errors import StochepiError, shorten
from stochepi.expressions.tree import SIZE0
from stochepi.model import fields
from stochepi.problem import Problem
from stochepi.problem.initial import starting_state
from stochepi.problem.problem import Draws

STOCHASTIC = ("gillespie", "tau-leap", "mesa")
KEEP = ("paths", "summary", "measures")
_BELONGS_TO = {"tolerance": "tau-leap", "step": "tau-leap", "mesa_model": "mesa", "rtol": "ode"}
_CHECKED_AT_ONCE = 4096


def count(value: Any, what: str) -> int:
    if type(value) is int and value > 0:
        return value
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and 1 <= value < math.inf and value == int(value)):
        raise StochepiError(f"{what} must be a whole number, 1 or more, not {shorten(value)}.")
    return int(value)


def read_seed(seed: Any) -> int:
    if seed is None:
        return int.from_bytes(os.urandom(8)) >> 11  # Short enough to survive a spreadsheet's doubles.
    if isinstance(seed, bool) or not isinstance(seed, int | numbers.Integral) or seed < 0:
        raise StochepiError(f"seed must be an integer, 0 or more, not {shorten(seed)}.")
    return int(seed)


def method_options(method: str, history: Any, **given: Any) -> dict[str, Any]:
    """Those of the method's options that were given."""
    options = {name: value for name, value in given.items() if value is not None}
    for name, value in options.items():
        if _BELONGS_TO[name] != method:
            raise StochepiError(
                f'{name} applies only to method="{_BELONGS_TO[name]}", not "{method}". '
                "Leave it out, or change the method."
            )
        if name != "mesa_model":
            options[name] = fields.number(value, name)
            if options[name] <= 0:
                raise StochepiError(f"{name} must be more than 0, not {options[name]:g}.")
    if "tolerance" in options and "step" in options:
        raise StochepiError("tolerance adapts the step, and step fixes it. Give only one of them.")
    if history is not False:
        if history is not True:
            raise StochepiError(f"history must be True or False, not {shorten(history)}.")
        if method == "ode":
            raise StochepiError("The ODE has no people, and so no history. Leave it out.")
        options["history"] = True
    return options


def check_running(keep: Any, executor: Any, store: Any, progress: Any) -> None:
    if not isinstance(keep, str) or keep not in KEEP:
        with fields.at("keep"):
            fields.choice(keep, KEEP)
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise StochepiError(
            f"executor must be a Dask client or a concurrent.futures executor, not {shorten(executor)}. "
            "For a Dask cluster or a scheduler's address, pass dask.distributed.Client(it)."
        )
    if store is not None and not (isinstance(store, str | os.PathLike) and os.fspath(store)):
        raise StochepiError(f"store must be the path of a folder, not {shorten(store)}.")
    if progress is not None and not callable(progress):
        raise StochepiError(f"progress must be a function of (done, total), not {shorten(progress)}.")


def make_engine(problem: Problem, method: str, options: Mapping[str, Any]) -> Engine:
    if "history" in options and problem.structure.kind != "individuals":
        raise StochepiError("history follows each person, which needs a ContactNetwork. Leave it out.")
    if method != "mesa":
        return engines.make_engine(problem, method, **options)
    from stochepi.agents.engine import MesaEngine

    return MesaEngine(problem, options.get("mesa_model"), "history" in options)


def warn_of_slips(problem: Problem, options: Mapping[str, Any]) -> None:
    if "mesa_model" not in options:  # The caller's own agents may read any parameter.
        problem.warn_of_slips()


def check_start(problem: Problem, draws: Draws, whole: bool = True) -> None:
    """Refuse a start, or a draw, that no run could use."""
    for first in range(0, max(map(len, draws.values()), default=1), _CHECKED_AT_ONCE):
        some = {name: drawn[first : first + _CHECKED_AT_ONCE] for name, drawn in draws.items()}
        sizes = starting_state(problem, some, whole).sizes
        if problem.structure.resolution.requirements:
            problem.check_requirements(problem.parameter_bindings(some) | {SIZE0: sizes})
