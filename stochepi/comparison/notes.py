"""What a reader of a comparison should be told, beside its numbers."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain

import numpy as np

from stochepi.analysis import troughs
from stochepi.analysis.forcing import TIMES
from stochepi.analysis.roles import coefficients
from stochepi.analysis.snapshot import Snapshot
from stochepi.analysis.troughs import Trough
from stochepi.comparison.distances import Reference
from stochepi.comparison.scaling import Scaling
from stochepi.comparison.verdict import SURVIVORS
from stochepi.errors import listing, shorten
from stochepi.libraries import pd
from stochepi.plotting.comparison import percent
from stochepi.populations import ContactNetwork
from stochepi.problem import Problem
from stochepi.problem.pooled_moves import numbers_moved
from stochepi.problem.problem import Request
from stochepi.problem.recording import declared_name


def describe_inputs(problem: Problem, given: Request, tolerance: float | None, step: float | None) -> str:
    changes = {key: getattr(given, key) for key in ("population", "parameters", "initial")}
    changes |= {"tolerance": tolerance, "step": step}
    lines = [f"{key} = {shorten(value, 2000)}" for key, value in changes.items() if value is not None]
    origin = "" if problem.origin is None else f", with 0 on {problem.origin.date()}"
    return "\n".join([*lines, f"time from {problem.start:g} to {problem.times[-1]:g}{origin}"])


def preface(largest: Reference, table: pd.DataFrame, aligned: bool) -> str:
    """What the verdict must say first about a fixed number of first cases."""
    if not largest.scaling.fixed_seeding or (largest.level is not None and not aligned):
        return ""
    cases = largest.scaled.seeded
    start = f"Runs start from a fixed {cases:,} case{'s' * (cases != 1)}"
    if not aligned:
        return f"{start} and the ODE does not take off, so numbers stay small whatever the population. "
    minor = table["minor"].iloc[-1]
    fates = f"{percent(minor)} die out and the rest take off" if minor else "they take off"
    return (
        f"{start}, so their mean never converges to the ODE: {fates} at random times. "
        "Major outbreaks are therefore compared after aligning them in time. "
    )


def for_slope(table: pd.DataFrame, scaling: Scaling, notes: list[str]) -> pd.DataFrame:
    """The sizes that the slope is fitted to: those that hold the shares, in the regime the theory is for."""
    if scaling.fixed_seeding:
        return table
    table = table[[not scaled.topped_up for scaled in scaling.sizes]]
    dying = table["minor"] > 0.01 if "minor" in table else None
    if dying is None or not dying.any() or (~dying).sum() < 2:
        return table
    sizes = listing(f"{size:,}" for size in table["size"][dying])
    notes.append(f"The slope leaves out N = {sizes}, where there are so few first cases that runs die out.")
    return table[~dying]


def fatal_trough(largest: Reference, within: float) -> Trough | None:
    """A trough that runs do not survive at the largest size, if what comes after it matters."""
    snapshot = Snapshot(largest.problem, None, 0)
    steps = chain.from_iterable(snapshot.integrator(largest.problem).batches())
    trough = troughs.deepest(snapshot, (troughs.Totals.of(snapshot, step) for step in steps))
    if trough is None or trough.cases >= SURVIVORS:
        return None
    # The infected come back to `rebound` at most. Any other variable feels the whole of that wave.
    model = largest.problem.model
    bound = within * largest.scale if declared_name(model, largest.variable) in model.infected else 1
    return trough if trough.rebound > bound else None


def cautions(references: list[Reference], table: pd.DataFrame, aligned: bool) -> Iterator[str]:
    before, last = references[-2:][0], references[-1]
    problem, shape = last.problem, last.limit / last.unit
    if last.uncountable is not None:
        yield last.uncountable
    if last.level is not None and shape.argmax() == len(shape) - 1 and shape[-1] > 1.001 * shape[-2]:
        yield f"{last.variable} is still rising at the end, so its peak is cut short. Raise until."
    if "undecided" in table and table["undecided"].max() > 0.01:
        yield (
            f"Up to {percent(table['undecided'].max())} of runs had neither died out nor taken off by "
            "the end; they count as neither minor nor major."
        )
    expressions = [*coefficients(problem.structure), *(event.when for event in problem.structure.events)]
    forced = any(expr.kinds & TIMES for expr in expressions)
    if forced and aligned:
        yield "Rates or events depend on t, so a late outbreak meets other conditions, which no shift undoes."
    if forced and "minor_predicted" in table:
        yield "The branching process takes the rates as they are at the start."
    for event in problem.structure.events if len(references) > 1 else ():
        if any(not move.amount.kinds & {"state", "size0"} for move in numbers_moved(event.moves)):
            yield (
                f"The event {event.name!r} moves the same number of people at every size, so the slope "
                "need not be -1/2. To move a share, write a multiple of N0."
            )
    # With few cases, rounding them changes the shares too.
    comparable = before is not last and not last.scaling.fixed_seeding and before.scaled.seeded >= 10
    if comparable and np.abs(before.limit / before.unit - shape).max() > 0.1 * np.abs(shape).max():
        yield (
            "The ODE's shares change with N, so the slope need not be -1/2. Look for a rate or threshold "
            "that does not scale, such as beta * S * I in place of beta * S * contact(I)."
        )
    if isinstance(problem.population, ContactNetwork):
        yield (
            "On a contact network the ODE ignores the correlation between neighbours. "
            "That gap closes with more contacts for each person, not with more people."
        )
