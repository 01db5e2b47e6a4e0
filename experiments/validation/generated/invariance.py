"""No result depends on the order or the names of the declaration, on the output grid or on `record=`."""

import re
from collections.abc import Collection, Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np

import stochepi as se
from experiments.validation.generated.cases import Array, Case
from experiments.validation.generated.draft import FAMILY, Keywords
from experiments.validation.generated.leaping import BUDGET, TOLERANCES, paired, plan, with_peaks
from experiments.validation.generated.sampling import Outcome, Pair, compare, highest, place
from experiments.validation.generated.trial import Trial, arrays

CHANGES = ("order", "names", "grid", "record")
# Errors of 1e-6 a step add up, and grow with the epidemic.
ACCURACY = 1e-3
# Runs of a rewritten model need two more compilations, so one structure in so many gets them.
STRUCTURES = 5
FIGURES = ("r0", "growth_rate", "generation_time", "herd_immunity", "outbreak_probability", "final_size")


class Rewritten:
    """The same case, told in another way. Events keep their order, which has a meaning."""

    def __init__(self, case: Case, changes: Collection[str] = CHANGES) -> None:
        self.case, self.changes = case, changes
        draft = case.draft
        names = [*draft.shares, *draft.parameters, *draft.flows, *draft.outputs] if "names" in changes else []
        shuffled = sorted(names, key=lambda name: case.form.uniform(f"new name of {name}"))
        self.names = {name: f"x{number}" for number, name in enumerate(shuffled)}

    def renamed(self, value: Any) -> Any:
        if isinstance(value, str):
            return re.sub(r"\w+", lambda word: self.names.get(word[0], word[0]), value)
        if isinstance(value, dict):
            return {self.renamed(key): self.renamed(entry) for key, entry in value.items()}
        return [self.renamed(entry) for entry in value] if isinstance(value, list) else value

    @cached_property
    def model(self) -> se.Model:
        declared = dict(self.case.declaration)
        if "order" in self.changes:
            for key in declared.keys() & {"initial", "parameters", "transitions"}:
                declared[key] = dict(reversed(declared[key].items()))
            for key in declared.keys() & {"infected", "hosts"}:
                declared[key] = declared[key][::-1]
        return se.Model(**{key: self.renamed(value) for key, value in declared.items()})

    @cached_property
    def setting(self) -> Keywords:
        network = self.case.network
        if network is None:
            return {}
        network = network | {"immobile": self.renamed(network["immobile"])}
        return {
            "population": se.Metapopulation.from_matrix(**network),
            "initial": self.renamed(self.case.initial),
        }


def _solution_differs(trial: Trial, changes: Collection[str]) -> str | None:
    other = Rewritten(trial.case, changes)
    times = trial.case.times if "grid" in changes else trial.times
    names = trial.case.record if "record" in changes else trial.compartments + trial.transitions
    record = other.renamed(names)
    found = arrays(se.solve(other.model, times=times, record=record, **other.setting), record)
    solved = trial.solved(names)
    expected = solved[:, np.searchsorted(trial.times, times)]
    gap = np.abs(found - expected) / (solved.max(axis=(1, 2), keepdims=True) + 1e-3 * trial.draft.size)
    at = highest(gap)
    where = place(at, names, times, gap.shape[2])
    return None if gap[at] <= ACCURACY else f"{where} is {found[at]:.6g} against {expected[at]:.6g}"


def _figures(other: Rewritten) -> dict[str, float | None]:
    time = other.case.draft.until / 2 if "changing" in other.case.draft.traits else None
    analysis = se.analyze(other.model, time=time, **other.setting)
    return {name: getattr(analysis, name) for name in FIGURES}


def _analysis_differs(trial: Trial, changes: Collection[str]) -> str | None:
    expected, found = _figures(Rewritten(trial.case, ())), _figures(Rewritten(trial.case, changes))
    for name in FIGURES:
        a, b = expected[name], found[name]
        if a != b and (a is None or b is None or abs(a - b) > ACCURACY * abs(a) + 1e-7):
            return f"{name} is {b} against {a}"
    return None


def check_rewriting(trial: Trial) -> Iterator[Outcome]:
    """All the changes are made at once, and one at a time only to name the cause of a failure."""
    checks = {"rewritten: ODE": _solution_differs}
    if trial.case.gets_slow_checks:
        checks["rewritten: analysis"] = _analysis_differs
    for check, differs in checks.items():
        if failure := differs(trial, CHANGES):
            causes = [change for change in CHANGES if differs(trial, [change])]
            failure += f", with other {' or '.join(causes) or ' and '.join(CHANGES)}"
        yield Outcome(check, ACCURACY, failure)


def check_rewritten_runs(trial: Trial) -> Iterator[Outcome]:
    case, other = trial.case, Rewritten(trial.case)
    if case.number // FAMILY % STRUCTURES:
        return
    counted = [name for name in trial.transitions if case.form.chance(f"record {name}", 0.5)]
    record = other.renamed(list(dict.fromkeys(case.record + counted))[::-1])

    def draw(method: str, runs: int, times: Array, factor: int) -> Pair:
        seed, request = trial.seed(f"rewritten {method} {factor}"), {"method": method, **other.setting}
        reference = se.simulate(
            other.model,
            runs=factor * runs,
            seed=seed,
            workers=1,
            times=with_peaks(times),
            record=record,
            **request,
        )
        tried = trial.simulate(
            f"as written {method} {factor}", factor * runs, method=method, times=times, record=case.record
        )
        return paired(arrays(reference, other.renamed(case.record)), arrays(tried, case.record), times)

    # Two ensembles of leaps may err on opposite sides.
    for name, method, cost, tolerances in (
        ("exact runs", "gillespie", trial.exact_cost, (0.0, 0.0)),
        ("leaping", "tau-leap", trial.leaping_cost, (2 * TOLERANCES[0], 2 * TOLERANCES[1])),
    ):
        runs, times = plan(trial, 2 * cost, BUDGET / 2)
        if len(times):
            sample = partial(draw, method, runs, times)
            yield from compare(f"rewritten: {name}", sample, case.record, times, tolerances)
