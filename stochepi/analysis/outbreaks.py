"""The chance that the first cases start a major outbreak."""

from __future__ import annotations

import warnings

import numpy as np

from deterministic import branching, percolation
from deterministic.integration import integrate
from deterministic.system import Array, Undefined
from deterministic.trajectory import Trajectory
from stochepi.analysis.setting import RTOL, Setting
from stochepi.errors import StochepiError, StochepiWarning, listing
from stochepi.populations import ContactNetwork


def outbreak_probability(setting: Setting) -> float:
    invasion, problem = setting.invasion, setting.problem
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", StochepiWarning)
        try:
            start = problem.counts
        except StochepiError:
            start = problem.amounts
    seeds = start.amounts[0].T[setting.roles.is_infected]
    if not seeds.any():
        raise Undefined("Nobody is infected at the start. Give some cases with initial.")
    if isinstance(problem.population, ContactNetwork):
        return _among_contacts(setting, problem.population, seeds[:, 0])
    if setting.immune or setting.rest is setting.healthy_start:
        chances = branching.extinction_chances(invasion)
    elif invasion.reproduction_number > 1:
        chances = branching.extinction_chances_before(
            setting.rare, setting.time, _approach(setting), invasion
        )
    else:
        _check_no_passing_outbreak(setting, seeds.sum())
        return 0.0
    return float(0.0 - np.expm1(seeds.ravel() @ np.log(chances)))


def _approach(setting: Setting) -> Trajectory:
    """The way from the start to the disease-free state, along which the first cases live."""
    steps, rest = [], setting.rest
    near = 1e-7 * np.tile(setting.table(rest).sum(axis=0), len(setting.compartments))
    horizon = 1e7 / abs(setting.invasion.losses).max()
    for step in integrate(setting.frozen, setting.healthy_start, 0.0, horizon, rtol=RTOL, signed=True):
        steps.append(step)
        if (np.abs(step.last - rest) <= near).all():
            break
    return Trajectory(steps)


def _check_no_passing_outbreak(setting: Setting, cases: float) -> None:
    """With R0 below 1 every line dies out in the end, but that says little if the way to rest is slow."""
    approach = _approach(setting)
    times = approach.starts[np.unique(np.linspace(0, len(approach.starts) - 1, 25).astype(int))]
    growth = [setting.invasion_at(state).growth_rate for state in approach.at(times).T.clip(0)]
    if np.log(cases) + np.trapezoid(np.maximum(growth, 0), times) > np.log(0.01 * setting.rest.sum()):
        raise Undefined(
            "R0 is below 1 once the uninfected come to rest, but an outbreak can be large before then. "
            "Estimate it from runs."
        )


def _among_contacts(setting: Setting, network: ContactNetwork, seeds: Array) -> float:
    """The mean field's own branching process would let a case infect one contact many times."""
    roles, structure = setting.roles, setting.problem.structure
    if renewing := setting.renewing:
        raise Undefined(
            "On a contact network it is known only where nobody is infected twice, "
            f"which {listing(renewing)} allows. Estimate it from runs."
        )
    people = setting.table(setting.disease_free)
    open_to_infection = people[roles.is_susceptible & people.any(axis=1)]
    if (
        len(open_to_infection) != 1
        or setting.rest is not setting.healthy_start
        or any("state" in hazard.kinds for hazard in structure.hazards)
    ):
        raise Undefined(
            "On a contact network it is known only for one susceptible compartment at rest, with infection "
            "through contact() alone and rates that do not depend on totals. Estimate it from runs."
        )
    return _percolation(setting, network, open_to_infection[0], seeds)


def _percolation(setting: Setting, network: ContactNetwork, susceptible: Array, seeds: Array) -> float:
    invasion, size, problem = setting.invasion, len(network), setting.problem
    exposure = network._exposure.tocoo()
    links = np.flatnonzero(susceptible[exposure.row] > 0)
    if not len(links) or not invasion.reproduction_number:
        return 0.0
    # Every link has the same rates but for its weight, so one link shows them.
    target, source, weight = exposure.row[links[0]], exposure.col[links[0]], exposure.data[links[0]]
    stages = np.arange(len(seeds)) * size
    gains = (invasion.gains.left[stages + target] @ invasion.gains.right[:, stages + source]).toarray()
    gains = np.where(gains > 1e-30, gains, 0) / (weight * susceptible[target])
    if np.linalg.matrix_rank(gains) > 1:
        raise Undefined(
            "On a contact network it is known only for one kind of infection. Estimate it from runs."
        )
    dose = percolation.doses(invasion.losses[stages][:, stages].toarray(), gains.sum(axis=0))
    chances = percolation.extinction_chances(exposure, susceptible, dose, gains.sum(axis=1) / gains.sum())
    is_named = np.zeros(size, bool)
    named = {name: problem.locate(v) for name, v in problem.initial.items() if isinstance(v, tuple)}
    is_named[[person for people in named.values() for person in people]] = True
    dying = 1.0
    for stage, index in enumerate(np.flatnonzero(setting.roles.is_infected)):
        people = named.get(setting.compartments[index])
        if people is not None:
            dying *= chances[stage, people].prod()
        elif seeds[stage]:
            dying *= chances[stage, ~is_named].mean() ** seeds[stage]
    return float(1 - dying)
