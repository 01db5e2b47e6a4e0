"""The checks by name, and running them on one model."""

import traceback
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import stochepi as se
from experiments.validation.generated import analysis, equivalence, invariance, leaping, ode
from experiments.validation.generated.sampling import Outcome
from experiments.validation.generated.trial import Trial

CHECKS: dict[str, Callable[[Trial], Iterator[Outcome]]] = {
    "laws": ode.check_laws,
    "solvers": ode.check_solvers,
    "leaping": leaping.check_leaping,
    "ode": ode.check_ode,
    "large-leaps": ode.check_large_leaps,
    "agreement": analysis.check_agreement,
    "invasion": analysis.check_invasion,
    "final-size": analysis.check_final_size,
    "rewriting": invariance.check_rewriting,
    "rewritten-runs": invariance.check_rewritten_runs,
}
# For models with strata.
STRATA_CHECKS: dict[str, Callable[[Trial], Iterator[Outcome]]] = {
    "written-ode": equivalence.check_ode,
    "written-r0": equivalence.check_r0,
    "written-runs": equivalence.check_exact_runs,
    "written-leaps": equivalence.check_leaping,
    "written-steps": equivalence.check_chain_binomial,
    "totals": equivalence.check_totals,
}
ANSWERS = "no refusal, crash or hang"


def run_check(name: str, trial: Trial) -> list[Outcome]:
    """Every generated model is valid, so a refusal fails as any other exception does."""
    outcomes: list[Outcome] = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", se.StochepiWarning)
        try:
            outcomes.extend((CHECKS | STRATA_CHECKS)[name](trial))
        except Exception as error:
            frame = traceback.extract_tb(error.__traceback__)[-1]
            where = f"{type(error).__name__} at {Path(frame.filename).name}:{frame.lineno}"
            outcomes.append(Outcome(ANSWERS, None, f"{name}: {where}: {error}"))
    return outcomes
