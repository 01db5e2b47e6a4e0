"""Default leaping against exact runs, to the tolerance that the manual promises."""

from collections.abc import Iterator

import numpy as np
from scipy import linalg

import stochepi as se
from experiments.validation.generated.cases import Array, Case
from experiments.validation.generated.sampling import Outcome, Pair, compare
from experiments.validation.generated.trial import VALUE, Trial, arrays

TOLERANCES = 0.01, 0.05
BUDGET = 0.25
FEWEST_RUNS, MOST_RUNS = 64, 4096


def plan(trial: Trial, costs: Array, budget: float) -> tuple[int, Array]:
    """The runs and output times that the budget allows. The horizon is cut before the runs get too few."""
    times = trial.case.times
    values = (np.searchsorted(times, trial.times) + 10) * len(trial.case.record) * len(trial.case.sizes)
    runs = budget / (costs + 2 * VALUE * values)
    last = max(int((runs >= FEWEST_RUNS).sum()) - 1, 0)
    end = trial.times[last]
    if end < trial.times[-1]:
        times = np.append(times[times < end], end)
    return min(int(runs[last]) // 16 * 16, MOST_RUNS), times if end >= 0.05 * trial.times[-1] else times[:0]


def with_peaks(times: Array) -> Array:
    """A coarse grid misses the peaks by which errors are measured, so the reference has more times."""
    return times if len(times) > 20 else np.union1d(times, np.linspace(0, times[-1], 21))


def paired(reference: Array, tried: Array, times: Array) -> Pair:
    """The reference is on the grid `with_peaks(times)`."""
    peak, sd = (x.max(axis=1, keepdims=True) for x in (reference.mean(axis=0), reference.std(axis=0)))
    return Pair(reference[:, :, np.searchsorted(with_peaks(times), times)], tried, peak, sd)


def event_changes(case: Case) -> Array:
    """Over (move, compartment)."""
    names = case.draft.shares
    rows = [[(x == target) - (x == source) for x in names] for source, target in case.draft.moves]
    return np.array(rows, float).reshape(-1, len(names))


def broken_law(case: Case, runs: Array) -> str | None:
    """Runs over (run, recorded name, time, node) hold whole people, and keep what the model conserves."""
    names = list(case.draft.shares)
    if runs.min() < 0 or (runs[:64] != runs[:64].round()).any():
        return "a count is negative, or not whole"
    laws = linalg.null_space(np.vstack([case.changes, event_changes(case)]))
    totals = runs[:256].sum(axis=3)[:, [case.record.index(name) for name in names]]
    start = np.array([case.start[name].sum() for name in names])
    drift = np.abs(laws.T @ (totals - start[:, None])).max(initial=0)
    return "a run does not keep a total that the model conserves" if drift > 1e-3 else None


def wrong_incidence(case: Case, result: se.Result) -> str | None:
    if "reported" not in case.draft.outputs:
        return None
    reported, count = np.moveaxis(arrays(result, ["reported", "infection"]), -3, 0)
    expected = case.declaration["parameters"]["seen"] * np.diff(count, axis=-2, prepend=0)
    is_right = np.allclose(reported, expected, rtol=1e-6, atol=1e-9 * case.draft.size)
    return None if is_right else "incidence is not the rise in the count"


def check_leaping(trial: Trial) -> Iterator[Outcome]:
    case = trial.case
    runs, times = plan(trial, trial.exact_cost + trial.leaping_cost, BUDGET)
    if not len(times):
        return
    broken: dict[str, str | None] = {}

    def sample(method: str, times: Array, factor: int) -> Array:
        result = trial.simulate(
            f"{method} {factor}", factor * runs, method=method, times=times, record=case.record
        )
        values = arrays(result, case.record)
        broken[method] = broken.get(method) or broken_law(case, values) or wrong_incidence(case, result)
        return values

    def draw(factor: int) -> Pair:
        return paired(
            sample("gillespie", with_peaks(times), factor), sample("tau-leap", times, factor), times
        )

    name = "leaping, exact runs" if times[-1] == case.times[-1] else "leaping, exact runs cut short"
    yield from compare(name, draw, case.record, times, TOLERANCES)
    faults = [f"{method}: {fault}" for method, fault in broken.items() if fault]
    yield Outcome("runs conserve", 0, "; ".join(faults) or None)
