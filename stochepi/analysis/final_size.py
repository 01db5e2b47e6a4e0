"""The final size: the ODE is followed, for longer and longer, until infection has gone for good."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from deterministic.stepper import Step
from deterministic.system import Array, Mask, Undefined
from stochepi.analysis import forcing, uninfected
from stochepi.analysis.disease_free import RareInfection
from stochepi.analysis.snapshot import Snapshot, recording
from stochepi.analysis.troughs import Totals, Trough, deepest
from stochepi.errors import StochepiError, listing
from stochepi.expressions.tree import ZERO, parameter
from stochepi.meanfield.field import MeanField, field_of
from stochepi.problem.infection import infections, unlisted_message, unlisted_stages
from stochepi.problem.recording import SEEDED

_RTOL = 1e-5
_HORIZONS = 6
_MOST_STEPS = 20_000
# On so few places a step costs about what it does on one.
_FEW_PLACES = 20
# Infection has gone once the infected are this share of all who ever were.
_GONE = 1e-9
_UP_TO_A_TIME = "Use the measure final_size, up to a time that you choose."


class FinalSize(NamedTuple):
    """Shares of the hosts at the start."""

    total: float
    seeded: float  # the cases that are there at the start, or that events bring
    trough: Trough | None


def final_size(original: Snapshot) -> FinalSize:
    check_countable(original)
    problem = recording(original.problem, sorted(infections(original.problem.structure)))
    snapshot = Snapshot(problem, None, original.immune, "rest")
    span = forcing.span(snapshot.problem)
    try:
        if snapshot.renewing:
            _check_that_it_ends(snapshot, span)
        return _followed(snapshot, span)
    except StochepiError as error:
        raise Undefined(f"The ODE cannot be followed to the epidemic's end. {error}") from None


def check_countable(snapshot: Snapshot) -> None:
    """Refuse a model in which what raises the infected is not always a new case in a host."""
    roles = snapshot.roles
    if roles.is_reservoir.any():
        names = listing(sorted(snapshot.named(roles.is_reservoir)))
        raise Undefined(f"All that enters {names} would count as new cases. List the people under hosts.")
    filled = np.flatnonzero(snapshot.problem.ode_start.amounts.any(axis=(0, 1))).tolist()
    if stages := unlisted_stages(snapshot.problem.structure, filled):
        raise Undefined(unlisted_message(listing(sorted(snapshot.named(roles.mask(stages))))))


def _arrivals(snapshot: Snapshot) -> Mask:
    """The transitions that make cases even when nobody is infected."""
    roles, structure = snapshot.roles, snapshot.problem.structure
    rates = roles.without_cases(snapshot.in_force(structure.rates[: len(roles.change)], structure.settable))
    found: Mask = np.array([rate is not ZERO for rate in rates], bool) & (roles.new_cases > 0)
    return found


def _check_that_it_ends(snapshot: Snapshot, span: float) -> None:
    """With the susceptible renewed it ends only if, in the long run, it cannot invade the state at rest."""
    problem, roles = snapshot.problem, snapshot.roles
    late = Snapshot(problem, problem.start + span * snapshot.is_changing, 0, "rest")
    if any(event.stop for event in problem.structure.events):
        integrator = snapshot.integrator(replace(problem, times=np.array([problem.start + span])))
        if any(integrator.stopped_at is not None for _ in integrator.batches()):
            return
    endless = f"The epidemic has no end, since the susceptible are renewed ({listing(snapshot.renewing)})."
    if not problem.model.hosts and len(np.unique(roles.component[roles.is_susceptible])) > 1:
        endless += " If those are vectors, list the people under hosts."
    if (late.frozen.derivative(0, late.start)[late.variables(roles.is_infected)] > 0).any():
        raise Undefined(endless)
    rows = late.strains.circulating(late.seeded | forcing.seeded_later(late))
    state = late.start if late.rest_if_any is None else late.rest
    if _mean_growth(late, late.field, late.time, state, rows) <= 1e-12:
        return
    if forcing.repeats_events(problem):
        raise Undefined(
            f"The susceptible are renewed ({listing(snapshot.renewing)}), and only the repeated events could "
            f"end the epidemic. {_UP_TO_A_TIME}"
        )
    raise Undefined(endless)


def _mean_growth(snapshot: Snapshot, source: MeanField, start: float, state: Array, rows: Mask) -> float:
    """The growth rate of a rare infection among given people, averaged over any cycle in the schedules."""
    period, nobody = forcing.period(snapshot.problem), np.zeros_like(state)
    # Steps of the golden ratio spread evenly over the longest cycle, and over any shorter one.
    times = start + period * (np.arange(89 if period else 1) * 0.6180339887498949 % 1)
    invasions = (snapshot.linearised(snapshot.rare_like(source, t, nobody), t, state, rows) for t in times)
    return float(np.mean([invasion.growth_rate for invasion in invasions]))


def _followed(snapshot: Snapshot, span: float) -> FinalSize:
    roles, problem = snapshot.roles, snapshot.problem
    gains = np.zeros(len(roles.component))
    gains[roles.is_count] = roles.new_cases[problem.structure.counted]
    is_changing, is_importing = snapshot.is_changing, _arrivals(snapshot).any()
    earliest = problem.start + (forcing.span(problem, cycles=2) if is_changing else 0)
    # An epidemic that a threshold holds down can take decades to end, but it is worth the wait if it must.
    must_end = not (snapshot.renewing or is_importing) and snapshot.field_then.sites <= _FEW_PLACES
    spare = _MOST_STEPS * (4 if must_end else 1)
    for _ in range(_HORIZONS):
        integrator = snapshot.integrator(replace(problem, times=np.array([problem.start + span])), _RTOL)
        last, path = snapshot.table(integrator.state).sum(axis=1), list[Totals]()
        first, seen = last[roles.is_case].sum(), last > 0
        for batch in integrator.batches():
            for step in batch:
                path.append(totals := Totals.of(snapshot, step))
                last, seen = totals.last, seen | (totals.first > _GONE)
            seeded = first + np.sum(field_of(step).values.get(parameter(SEEDED), 0.0))
            ever, infected = seeded + gains @ last, last[roles.is_infected].sum()
            is_spent = not snapshot.renewing and last[roles.at_risk].sum() < _GONE * ever
            is_ended = is_spent and not problem.structure.events
            if step.end >= earliest and not is_ended:
                is_gone = infected < _GONE * ever and (not is_changing or _stays_away(snapshot, path, ever))
                is_ended = (
                    is_spent or not infected or (is_gone and not _can_return(snapshot, step, seen, ever))
                )
            if integrator.stopped_at is not None or is_ended:
                if not ever:
                    raise Undefined("Nobody is ever infected. Give some cases with initial.")
                size = problem.ode_start.sizes.sum()
                return FinalSize(float(ever / size), float(seeded / size), deepest(snapshot, path))
            spare -= len(batch)
            if spare < 0:
                raise Undefined(f"Infection has not died out by t = {step.end:.3g}. {_UP_TO_A_TIME}")
        if is_changing and is_importing:
            _check_that_arrivals_end(snapshot, step, spare * span / len(path))
        span *= 8
    raise Undefined(f"Infection has not died out by t = {step.end:.3g}. {_UP_TO_A_TIME}")


def _stays_away(snapshot: Snapshot, path: list[Totals], ever: float) -> bool:
    """Under schedules one trough proves nothing: infection must stay away for whole cycles, and fall."""
    times = np.array([totals.start for totals in path])
    infected = np.array([totals.first for totals in path]) @ snapshot.roles.is_infected
    window = max(forcing.period(snapshot.problem), (times[-1] - times[0]) / 16)
    first, second = np.maximum(times.searchsorted(times[-1] - window * np.array([2, 1]), "right") - 1, 0)
    return bool(infected[second:].max() <= infected[first : second + 1].max() < _GONE * ever)


def _check_that_arrivals_end(snapshot: Snapshot, step: Step, affordable: float) -> None:
    """Cases from outside stop only when nobody is at risk. Under schedules that can take too long."""
    roles, field = snapshot.roles, field_of(step)
    healthy = snapshot.without_cases(np.maximum(step.last, 0))
    rare = snapshot.rare_like(field, step.end, step.last)
    slopes = snapshot.table(np.asarray(rare.derivative(step.end, healthy)))
    pace = -slopes[roles.at_risk].sum() / max(snapshot.table(healthy)[roles.at_risk].sum(), 1e-300)
    if slopes[roles.is_case].sum() > 0 and pace * affordable < -np.log(_GONE):
        raise Undefined(
            f"Cases keep arriving from outside ({listing(snapshot.transitions(_arrivals(snapshot)))}), so "
            f"the epidemic has no end in sight. {_UP_TO_A_TIME}"
        )


def _can_return(snapshot: Snapshot, step: Step, seen: Mask, ever: float) -> bool:
    """Whether what is left of the infection can grow again, now or as people lose their protection."""
    roles, problem, source = snapshot.roles, snapshot.problem, field_of(step)
    rows, state = snapshot.strains.circulating(seen), np.maximum(step.last, 0)
    healthy = snapshot.without_cases(state)
    if forcing.period(problem):
        # It is falling from cycle to cycle, and goes on so unless more people become susceptible.
        if not uninfected.has_flows(roles):
            return False
        relaxation = RareInfection(snapshot, source, step.end, healthy, rows).relaxation
        for time in list(relaxation.times())[30::12]:
            people = relaxation.at(time)
            if (snapshot.table(people - 1.001 * healthy)[roles.is_susceptible] > _GONE * ever).any():
                if _mean_growth(snapshot, source, step.end, people, rows) > 0:
                    return True
                healthy = people
        return False
    # A schedule may go on rising smoothly.
    for factor in (1, 4, 16) if snapshot.is_scheduled else (1,):
        time = problem.start + factor * (step.end - problem.start)
        if snapshot.linearised(snapshot.rare_like(source, time, state), time, state, rows).growth_rate > 0:
            return True
    if not uninfected.has_flows(roles):
        return False
    room = np.log(1e-6 * ever / snapshot.table(state)[roles.is_infected].sum())
    for point in RareInfection(snapshot, source, step.end, healthy, rows).points():
        # The solver lets go of what sinks below 1e-280.
        if not -650 < point.growth < room:
            return bool(point.growth > 0)
    return False
