"""The figures of an analysis, checked against one another. Whatever seems to clash is explained."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from stochepi.analysis.final_size import FinalSize
from stochepi.analysis.outbreak_probability import MAJOR
from stochepi.analysis.snapshot import Snapshot
from stochepi.errors import listing
from stochepi.populations import ContactNetwork

if TYPE_CHECKING:
    from stochepi.analysis.analysis import Analysis


def percent(share: float) -> str:
    return f"{100 * share:.4g}%"


def moment(snapshot: Snapshot) -> str:
    return "at the start" if snapshot.time == snapshot.problem.start else f"at t = {snapshot.time:g}"


def states_differ(analysis: Analysis) -> bool:
    """Whether it matters which state R0 is for."""
    first, last = analysis.r0_at_start, analysis.r0_at_rest
    if first is None or last is None:
        return first != last
    return abs(first - last) > 1e-3 * max(first, last)


def outgrows(size: FinalSize | None, r0: float) -> bool:
    """Whether an epidemic is large, and more than the first cases could cause at an R0 below 1."""
    return size is not None and size.total > MAJOR and size.total * (1 - r0) > 2 * size.seeded


def notes(analysis: Analysis, snapshot: Snapshot) -> Iterator[str]:
    r0, size = analysis.r0, analysis._final_size
    if r0 is not None:
        yield from _on_hosts(snapshot)
        yield from _on_labels(snapshot)
        if states_differ(analysis) and analysis.r0_at_rest is not None:
            yield _on_states(analysis, snapshot)
        if size is not None:
            yield from _on_final_size(analysis, snapshot, r0, size)
        yield from _on_odds(analysis, snapshot, r0)
        yield from _on_equilibria(analysis, snapshot, r0)
    if size is not None and size.trough is not None and size.trough.cases < 1 < size.trough.rebound:
        yield f"The final size counts a wave that most runs miss: {size.trough}."
    if size is not None and size.total > 1.0001 and not snapshot.reinfecting:
        yield "The final size is above 100% because it also counts those who join the population later."


def _on_hosts(snapshot: Snapshot) -> Iterator[str]:
    roles, invasion = snapshot.roles, snapshot.invasion
    if snapshot.problem.model.hosts or not invasion.reproduction_number:
        return
    if roles.is_reservoir.any():
        yield (
            f"R0 counts the step into {listing(sorted(snapshot.named(roles.is_reservoir)))} as a "
            "generation of its own. For R0 from person to person, list the people under hosts."
        )
        return
    component = np.repeat(roles.component[snapshot.circulating], snapshot.field.sites)
    kinds = [(component == kind) * 1.0 for kind in np.unique(component)]
    if len(kinds) > 1 and min(kind @ invasion.gains.times(kind) for kind in kinds) < 1e-30:
        yield (
            "Infection passes from one population to another. R0 is the mean of those steps, and the final "
            "size counts them all. If one is a vector, list the people under hosts."
        )


def _on_labels(snapshot: Snapshot) -> Iterator[str]:
    """Doses that were given by the time of the analysis, even on its first day, are part of R0."""
    roles = snapshot.roles
    given = roles.without_infection(snapshot.table(snapshot.field.first_state())).sum(axis=1)
    before, after = (
        roles.cells.by_label(x, roles.is_host) for x in (given, snapshot.table(snapshot.start).sum(axis=1))
    )
    for stratum, first, last in zip(roles.cells.strata, before, after, strict=True):
        gains = last / (last.sum() or 1) - first / (first.sum() or 1)
        if gains.max() > 1e-3:
            place = gains.argmax()
            yield (
                f"R0 {moment(snapshot)} is with {percent(last[place] / last.sum())} of people in "
                f"{stratum.labels[place]}, where initial has {percent(first[place] / (first.sum() or 1))}."
            )


def _on_states(analysis: Analysis, snapshot: Snapshot) -> str:
    if analysis.r0_at_start is None:
        return f"R0 {moment(snapshot)} is undefined. {analysis.undefined['r0_at_start']}"
    change = f"from {analysis.r0_at_start:.4g} {moment(snapshot)} to {analysis.r0_at_rest:.4g} at rest"
    used, other = ("first", "rest") if snapshot.basis == "start" else ("second", "start")
    return (
        f"Flows among the uninfected take R0 {change}. The growth rate and herd immunity go with the "
        f'{used}; at="{other}" (--at {other}) gives the others.'
    )


def _later(analysis: Analysis, snapshot: Snapshot) -> str | None:
    """What the final size follows, but R0 does not."""
    if snapshot.is_changing:
        return (
            f"R0 and the outbreak probability are for the conditions {moment(snapshot)}, while the final "
            "size follows the schedules and events from the start to the end"
        )
    if states_differ(analysis):
        return "the uninfected change while the outbreak runs, and the final size follows them"
    return None


def _on_final_size(analysis: Analysis, snapshot: Snapshot, r0: float, size: FinalSize) -> Iterator[str]:
    later = _later(analysis, snapshot)
    if r0 <= 1 and size.total > MAJOR:
        cause = f"{percent(size.seeded)} are first cases, and their chains of infection take time to die out"
        if outgrows(size, r0):
            cause = later or "R0 is for a few cases, and infection spreads more easily once there are many"
        yield f"R0 is not above 1, yet the final size is {percent(size.total)}: {cause}."
    elif r0 > 1 and size.total < 0.5 * (1 - 1 / r0) and (later or size.total - size.seeded < MAJOR):
        cause = later or "few of the people are open to these first cases, or the spread slows as they grow"
        yield f"R0 is above 1, yet the final size is only {percent(size.total)}: {cause}."


def _on_odds(analysis: Analysis, snapshot: Snapshot, r0: float) -> Iterator[str]:
    chance, size = analysis.outbreak_probability, analysis.final_size
    if chance is None or (chance > 1e-3) == (r0 > 1) or abs(r0 - 1) < 1e-3:
        return
    if isinstance(snapshot.problem.population, ContactNetwork):
        cause = "it allows for each person's few contacts, while R0 and the final size do not"
    elif states_differ(analysis):
        cause = "the first cases live while the uninfected are still changing"
    else:
        cause = "the first cases are past infecting others, or meet too few of the susceptible"
    beside = f" and the final size is {percent(size)}" if r0 > 1 and size and size > MAJOR else ""
    side = "above" if r0 > 1 else "below"
    yield f"R0 is {side} 1{beside}, yet the outbreak probability is {chance:.2g}: {cause}."


def _on_equilibria(analysis: Analysis, snapshot: Snapshot, r0: float) -> Iterator[str]:
    absent = [name for name, rows in snapshot.strains.by_name.items() if (rows & ~snapshot.circulating).any()]
    if absent:
        yield f"Nobody has {listing(absent)} {moment(snapshot)}, so R0 and what rests on it leave that out."
    elif r0 < 1 and not states_differ(analysis) and not snapshot.immune and _can_persist(analysis):
        yield "R0 is below 1, yet there is a stable endemic state: enough cases can keep infection going."


def _can_persist(analysis: Analysis) -> bool:
    return any(found.endemic and found.stable for found in analysis.equilibria or ())
