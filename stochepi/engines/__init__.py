"""The compiled stochastic engines, and the choice among them."""

from stochepi.engines.interface import Engine
from stochepi.engines.nodes import DEFAULT_TOLERANCE, BinomialEngine, JumpsEngine, LeapEngine
from stochepi.engines.people import PeopleEngine
from stochepi.engines.well_mixed import DirectEngine
from stochepi.errors import StochepiError
from stochepi.model import fields
from stochepi.problem import Problem

__all__ = ["make_engine"]

_LARGEST_TOLERANCE = 0.1
_MOST_STEPS = 1e10


def make_engine(
    problem: Problem,
    method: str,
    *,
    tolerance: float | None = None,
    step: float | None = None,
    history: bool = False,
) -> Engine:
    kind = problem.structure.kind
    if history and kind != "individuals":
        raise StochepiError("history records individuals, so it needs a ContactNetwork. Leave it out.")
    if fields.choice(method, ("gillespie", "tau-leap")) == "tau-leap":
        return _leaping_engine(problem, tolerance, step)
    if tolerance is not None or step is not None:
        raise StochepiError('tolerance and step belong to method="tau-leap". Exact runs have neither.')
    if kind == "individuals":
        return PeopleEngine(problem, history)
    return DirectEngine(problem) if kind == "mixed" else JumpsEngine(problem)


def _leaping_engine(problem: Problem, tolerance: float | None, step: float | None) -> Engine:
    if problem.structure.kind == "individuals":
        raise StochepiError(
            'Leaping moves groups, and a contact network has only individuals. Use method="gillespie".'
        )
    if step is None:
        tolerance = fields.number(DEFAULT_TOLERANCE if tolerance is None else tolerance, "tolerance")
        if not 0 < tolerance <= _LARGEST_TOLERANCE:
            raise StochepiError(
                f"tolerance must be above 0 and at most {_LARGEST_TOLERANCE}, not {tolerance:g}."
            )
        return LeapEngine(problem, tolerance)
    if tolerance is not None:
        raise StochepiError("Give tolerance for an adaptive step or step for a fixed one, not both.")
    shortest = max(abs(problem.start), abs(problem.times[-1])) / _MOST_STEPS
    if not fields.number(step, "step") > shortest:
        raise StochepiError(f"step must be above {shortest:g} for this horizon, not {step:g}.")
    return BinomialEngine(problem, float(step))
