"""A stratified model against the same one written out in full, and its totals against the plain model."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

import stochepi as se
from experiments.validation.generated.cases import Array
from experiments.validation.generated.draft import Keywords
from experiments.validation.generated.invariance import ACCURACY
from experiments.validation.generated.leaping import TOLERANCES, plan
from experiments.validation.generated.sampling import Outcome, Pair, compare, highest, place
from experiments.validation.generated.stratified import Stratified
from experiments.validation.generated.trial import Trial, arrays

BUDGET = 0.5
SMALL, LARGE = 3000, 300_000
# Rough CPU seconds for both forms: of a jump, and of a transition in a step of the chain binomial.
JUMP, STEP = 400e-9, 100e-9
# Labels have small counts, so a transition leaps at so many times its cost in the plain model.
SMALL_COUNTS = 10


class Form(NamedTuple):
    """A model, and what to record. `cells` picks each column from the result; none means the totals."""

    model: se.Model
    setting: Keywords
    record: list[str]
    cells: list[tuple[str, Keywords]] | None = None

    def values(self, result: se.Result) -> Array:
        """Over ([run,] name, time, node)."""
        if self.cells is None:
            return arrays(result, self.record)
        columns = [result[name].sel(cell).to_numpy() for name, cell in self.cells]
        return np.stack(columns, axis=-2, dtype=float)[..., None]

    def solve(self, times: Array) -> Array:
        return self.values(se.solve(self.model, times=times, record=self.record, **self.setting))

    def simulate(self, **request: object) -> Array:
        keywords: Keywords = self.setting | request
        return self.values(se.simulate(self.model, record=self.record, workers=1, **keywords))


def _stratified(trial: Trial) -> Stratified:
    assert isinstance(trial.case, Stratified)
    return trial.case


def cell_by_cell(case: Stratified) -> tuple[Form, Form]:
    writer, record = case.writer, [*case.draft.shares, "infection", *case.stratified.outputs]
    cells = [(name, cell) for name in record for cell in writer.cells(writer.dims[name], {})]
    picks: list[tuple[str, Keywords]] = [
        (
            name,
            {dim: int(x) if dim == "node" else x for dim, x in cell.items() if case.network or dim != "node"},
        )
        for name, cell in cells
    ]
    return (
        Form(case.written_out, {}, [writer.flat(name, cell) for name, cell in cells]),
        Form(case.compact, case.compact_setting, record, picks),
    )


def in_total(case: Stratified) -> tuple[Form, Form]:
    case, record = replace(case, equal=True), [*case.draft.shares, "infection", *case.draft.outputs]
    return Form(case.model, case.setting, record), Form(case.compact, case.compact_setting, record)


def _solutions(check: str, reference: Form, tried: Form, times: Array) -> Outcome:
    expected, found = reference.solve(times), tried.solve(times)
    peak = expected.max(axis=1, keepdims=True)
    gap = np.abs(found - expected) / (peak + 1e-4 * peak.max())
    at = highest(gap)
    failure = (
        f"{place(at, reference.record, times, gap.shape[2])} is {found[at]:.7g} against {expected[at]:.7g}"
    )
    return Outcome(check, ACCURACY, None if gap[at] <= ACCURACY else failure)


def _runs(
    check: str,
    trial: Trial,
    forms: tuple[Form, Form],
    method: str,
    cost: Array,
    tolerances: tuple[float, float],
) -> list[Outcome]:
    runs, times = plan(trial, cost, BUDGET)
    times = times[times % 1 == 0]
    if not times.any():
        return []

    def draw(factor: int) -> Pair:
        reference, tried = (
            form.simulate(
                method=method, runs=factor * runs, times=times, seed=trial.seed(f"{check} {k} {factor}")
            )
            for k, form in enumerate(forms)
        )
        peak, sd = (x.max(axis=1, keepdims=True) for x in (reference.mean(axis=0), reference.std(axis=0)))
        return Pair(reference, tried, peak, sd)

    return compare(check, draw, forms[0].record, times, tolerances)


def _written_runs(check: str, trial: Trial, method: str, size: int) -> Iterator[Outcome]:
    trial = Trial(trial.case.enlarged(size))
    case = _stratified(trial)
    forms, transitions = cell_by_cell(case), len(case.written_out.transitions)
    cost = {
        "gillespie": trial.exact_cost / trial.jump_cost * JUMP,
        "tau-leap": SMALL_COUNTS
        * trial.leaping_cost
        * transitions
        / len(trial.transitions)
        / len(case.sizes),
        "chain-binomial": trial.times * transitions * STEP,
    }[method] + len(forms[0].record) * 1e-6
    # Written out, a number of people is shared among labels in proportion and not at random.
    moves = [move for event in case.writer.compact["events"] for move in event.get("move", ())]
    is_shared = any("chance(" not in move for move in moves)
    tolerances = 2 * np.array(TOLERANCES) * (method == "tau-leap" or is_shared)
    yield from _runs(check, trial, forms, method, cost, tuple(tolerances))[: 1 if is_shared else 2]


def check_ode(trial: Trial) -> Iterator[Outcome]:
    yield _solutions("written out: ODE", *cell_by_cell(_stratified(trial)), trial.case.times)


def check_r0(trial: Trial) -> Iterator[Outcome]:
    """With so few cases that it does not matter among which of the susceptible they are put back."""
    case = replace(_stratified(trial), size=10**9, cases=2, at_start=True)
    expected, found = (
        se.analyze(form.model, time=0, at="start", **form.setting) for form in cell_by_cell(case)
    )
    for name in ("r0", "growth_rate"):
        a, b = getattr(expected, name), getattr(found, name)
        # With cases from outside there may be no R0.
        if a is not None or b is not None or "imports" not in case.draft.traits:
            is_right = a is not None and b is not None and abs(a - b) <= ACCURACY * abs(a) + 1e-7
            failure = f"{found.undefined.get(name, b)} against {expected.undefined.get(name, a)}"
            yield Outcome(f"written out: {name}", ACCURACY, None if is_right else failure)


def check_exact_runs(trial: Trial) -> Iterator[Outcome]:
    yield from _written_runs("written out: exact runs", trial, "gillespie", SMALL)


def check_leaping(trial: Trial) -> Iterator[Outcome]:
    yield from _written_runs("written out: leaping", trial, "tau-leap", LARGE)


def check_chain_binomial(trial: Trial) -> Iterator[Outcome]:
    yield from _written_runs("written out: chain binomial", trial, "chain-binomial", LARGE)


def check_totals(trial: Trial) -> Iterator[Outcome]:
    yield _solutions("totals: ODE", *in_total(_stratified(trial)), trial.case.times)
    small = Trial(trial.case.enlarged(SMALL))
    cost = small.exact_cost / small.jump_cost * JUMP
    yield from _runs("totals: exact runs", small, in_total(_stratified(small)), "gillespie", cost, (0, 0))
