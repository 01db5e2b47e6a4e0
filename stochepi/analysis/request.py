"""`analyze`: the caller's keywords, checked."""

from collections.abc import Mapping
from typing import Any, cast

from stochepi.analysis.analysis import Analysis
from stochepi.analysis.disease_free import Basis
from stochepi.analysis.snapshot import Snapshot
from stochepi.errors import StochepiError
from stochepi.model import Model, fields
from stochepi.problem import make_problem
from stochepi.problem.timeline import make_timeline


def analyze(
    model: Model,
    *,
    population: Any = None,
    parameters: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
    start: Any = 0,
    time: Any = None,
    immune: float = 0,
    at: str | None = None,
) -> Analysis:
    """Derive R0, equilibria, the odds of an outbreak and more from a model. Each is computed when first read.

    Rates that change over time are taken as they are at `time`. `immune` is a share of the susceptible who
    are made immune beforehand. R0 is for the uninfected at rest or, if an outbreak would not wait for that,
    as they are at the start; `at` is "rest" or "start" to choose. The other keywords mean what they do in
    `simulate`.
    """
    problem = make_problem(
        model,
        population=population,
        parameters=parameters,
        initial=initial,
        start=start,
        until=start,
        record=[],
    )
    share = fields.number(immune, "immune")
    if not 0 <= share <= 1:
        raise StochepiError(f"immune is a share from 0 to 1, such as 0.25, not {share:g}.")
    if time is not None:
        try:
            time = float(make_timeline(model, start, None, 1, [time]).times[0])
        except StochepiError as error:
            raise StochepiError(f"time must be a number or a date, from the start on: {error}") from None
    # A faulty start is refused now, not when the first quantity is read.
    _ = problem.amounts
    if at is not None:
        with fields.at("at"):
            fields.choice(at, ("start", "rest"))
    problem.warn_of_slips()
    return Analysis(Snapshot(problem, time, share, cast(Basis | None, at)), start)
