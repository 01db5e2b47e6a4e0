"""The compiled stochastic engines, and the choice among them."""

from stochepi.engines.contact_network.engine import ContactNetworkEngine
from stochepi.engines.contract import Engine
from stochepi.engines.fixed_step.engine import FixedStepEngine
from stochepi.engines.metapopulation.engine import MetapopulationEngine
from stochepi.engines.tau_leap.engine import DEFAULT_TOLERANCE, TauLeapEngine
from stochepi.engines.well_mixed.engine import WellMixedEngine
from stochepi.errors import StochepiError
from stochepi.problem import Problem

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
    """The engine for "gillespie" or "tau-leap". Any option given is positive, and belongs to the method."""
    kind = problem.structure.kind
    if history and kind != "individuals":
        raise StochepiError("history records individuals, so it needs a ContactNetwork. Leave it out.")
    if method == "tau-leap":
        return _leaping_engine(problem, tolerance or DEFAULT_TOLERANCE, step)
    if kind == "individuals":
        return ContactNetworkEngine(problem, history)
    return WellMixedEngine(problem) if kind == "mixed" else MetapopulationEngine(problem)


def _leaping_engine(problem: Problem, tolerance: float, step: float | None) -> Engine:
    if problem.structure.kind == "individuals":
        raise StochepiError(
            'Leaping moves groups, and a contact network has only individuals. Use method="gillespie".'
        )
    if step is None:
        if tolerance > _LARGEST_TOLERANCE:
            raise StochepiError(f"tolerance must be at most {_LARGEST_TOLERANCE}, not {tolerance:g}.")
        return TauLeapEngine(problem, tolerance)
    shortest = max(abs(problem.start), abs(problem.times[-1])) / _MOST_STEPS
    if step < shortest:
        raise StochepiError(f"step must be at least {shortest:g} for this horizon, not {step:g}.")
    return FixedStepEngine(problem, step)
