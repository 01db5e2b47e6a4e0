"""The chance of a major outbreak: by a multitype branching process or, on a contact network, percolation."""

import warnings

import numpy as np
from scipy import sparse

from deterministic import branching, percolation
from deterministic.system import Array, Undefined, as_dense
from stochepi.analysis import forcing
from stochepi.analysis.disease_free import RareInfection
from stochepi.analysis.snapshot import Snapshot
from stochepi.errors import StochepiError, StochepiWarning, listing
from stochepi.populations import ContactNetwork
from stochepi.problem import Problem
from stochepi.problem.initial import Start

# An outbreak that stays below this share of the population is not major.
MAJOR = 0.01
# Once infection has grown this many times over, most lines have either taken off or died out.
_CLEAR = 1e4


def _stochastic_start(problem: Problem) -> Start:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", StochepiWarning)
        try:
            return problem.whole_start
        except StochepiError:
            return problem.ode_start


def first_cases(snapshot: Snapshot) -> Array:
    """The initial cases and those that events have brought by the time of the analysis, over (row, node)."""
    problem = snapshot.problem
    seeds: Array = snapshot.brought.reshape(len(snapshot.brought), problem.nodes, -1).sum(axis=2)
    seeds[: len(snapshot.compartments)] += _stochastic_start(problem).amounts[0].T
    seeds[~snapshot.roles.is_infected] = 0
    return seeds


def outbreak_probability(snapshot: Snapshot) -> float:
    invasion, problem = snapshot.invasion, snapshot.problem
    if problem.structure.noise:
        raise Undefined("Under [noise], cases do not act independently. Estimate it from runs.")
    seeds = first_cases(snapshot)[snapshot.circulating]
    if not seeds.any():
        can_come = forcing.seeded_later(snapshot).any()
        later = ", or a time (--time) by which an event has brought them" if can_come else ""
        raise Undefined(f"Nobody is infected at the start. Give some cases with initial{later}.")
    if isinstance(problem.population, ContactNetwork):
        return _among_contacts(snapshot, problem.population, seeds[:, 0])
    _check_independence(snapshot, seeds[snapshot.roles.is_host[snapshot.circulating]].sum())
    is_taken_at_rest = snapshot.given_basis == "rest" or (snapshot.basis == "rest" and snapshot.immune)
    if is_taken_at_rest or snapshot.rest_if_any is snapshot.start:
        chances = branching.extinction_chances(invasion)
    else:
        chances = _on_the_way_to_rest(snapshot, seeds.sum())
    return float(0.0 - np.expm1(seeds.ravel() @ np.log(chances)))


def _check_independence(snapshot: Snapshot, first: float) -> None:
    """The rates must stay in proportion to the cases until chance no longer decides the outbreak."""
    invasion = snapshot.invasion
    with np.errstate(divide="ignore"):
        decisive = min(5 / np.abs(np.log(invasion.reproduction_number)), 100)
    # Above the threshold many first cases are sure to take off. Below it they may be past a capacity.
    cases = np.ceil(decisive + first * (invasion.reproduction_number <= 1))
    if not snapshot.is_linear(invasion, cases * invasion.prevalence):
        raise Undefined(
            f"With {cases:,.0f} cases the rates are no longer in proportion to the cases, as when tracing "
            "has a capacity, so cases do not act independently. Estimate it from runs."
        )


def _on_the_way_to_rest(snapshot: Snapshot, cases: float) -> Array:
    """The first cases live while the uninfected are still being vaccinated, say, or losing their immunity."""
    rest, start = snapshot.rest_if_any, snapshot.immunised(snapshot.start, snapshot.immune, "solution")
    growing = RareInfection(snapshot, snapshot.field, snapshot.time, start, snapshot.circulating)
    size = snapshot.problem.ode_start.sizes.sum()
    highest = lowest = rise = tried = 0.0
    previous: Array | float = np.inf
    for point in growing.points(None if snapshot.immune else rest):
        highest, lowest = max(highest, point.growth), min(lowest, point.growth)
        if point.growth - lowest >= rise:
            rise, peak = point.growth - lowest, point
        if point.growth < highest - 100 and point.invasion.growth_rate < 0:
            # Every line has died out, whatever comes later.
            break
        if peak is point and rise > np.log(_CLEAR) and point.time >= 2 * tried:
            # A line can linger where it spreads slowly, so look further until that makes no difference.
            path, tried = growing.relaxation.until(point.time), point.time
            found = branching.extinction_chances_until(
                snapshot.rare, snapshot.time, path, point.invasion, tried
            )
            if np.abs(found - previous).max() < 1e-5 and rise > np.log(size) and found.min() < 1:
                return found
            previous = found
    else:
        if point.invasion.growth_rate > 1e-9 / growing.relaxation.unit:
            path = growing.relaxation.until(point.time)
            return branching.extinction_chances_before(snapshot.rare, snapshot.time, path, point.invasion)
    if rise > np.log(max(size, _CLEAR)):
        # At the peak, lines that took off are far above this, and those that linger far below.
        path, many = growing.relaxation.until(peak.time), float(np.exp(min(rise / 3, 11)))
        return branching.chances_of_few(snapshot.rare, snapshot.time, path, peak.invasion, peak.time, many)
    if highest > 0 and np.log(cases) + highest > np.log(MAJOR * size):
        raise Undefined(
            "R0 is below 1 once the uninfected come to rest, but an outbreak can be large before then. "
            "Estimate it from runs."
        )
    return np.ones(len(point.invasion.infected))


def _among_contacts(snapshot: Snapshot, network: ContactNetwork, seeds: Array) -> float:
    """The mean field's own branching process would let a case infect one contact many times."""
    roles, structure = snapshot.roles, snapshot.problem.structure
    if again := sorted({*snapshot.renewing, *snapshot.reinfecting}):
        raise Undefined(
            "On a contact network it is known only where nobody is infected twice, "
            f"which {listing(again)} allows. Estimate it from runs."
        )
    people = snapshot.table(snapshot.immunised(snapshot.start, snapshot.immune))
    is_open = roles.is_susceptible & people.any(axis=1)
    if (
        len(snapshot.named(is_open)) != 1
        or snapshot.rest_if_any is not snapshot.start
        or not snapshot.invasion.hosts.all()
        or any("state" in hazard.kinds for hazard in structure.hazards)
    ):
        raise Undefined(
            "On a contact network it is known only for one susceptible compartment at rest, with infection "
            "through contact() alone and rates that do not depend on totals. Estimate it from runs."
        )
    return _percolation(snapshot, network, people[is_open], seeds)


def _percolation(snapshot: Snapshot, network: ContactNetwork, susceptible: Array, seeds: Array) -> float:
    """`susceptible` runs over (cell, person)."""
    invasion, size, problem = snapshot.invasion, len(network), snapshot.problem
    if ((susceptible > 0).sum(axis=0) > 1).any():
        raise Undefined(
            "On a contact network it is known only where each person's labels are, as from the nodes' "
            "attributes. Estimate it from runs."
        )
    exposure, stages = network._exposure.tocoo(), np.arange(len(seeds)) * size
    # Over (cell, stage entered, infectious stage). A cell's links differ only in weight, so one shows all.
    gains = np.zeros((len(susceptible), len(seeds), len(seeds)))
    for cell, chances in enumerate(susceptible):
        for link in np.flatnonzero(chances[exposure.row] > 0)[:1]:
            target, source = exposure.row[link], exposure.col[link]
            block = (
                invasion.gains.left[stages + target] @ invasion.gains.right[:, stages + source]
            ).toarray()
            gains[cell] = np.where(block > 1e-30, block, 0) / (exposure.data[link] * chances[target])
    if not gains.any() or not invasion.reproduction_number:
        return 0.0
    if np.linalg.matrix_rank(gains.reshape(-1, len(seeds))) > 1:
        raise Undefined(
            "On a contact network it is known only for one kind of infection. Estimate it from runs."
        )
    dose = percolation.doses(as_dense(invasion.losses[stages][:, stages]), gains.sum(axis=(0, 1)))
    entering = gains.sum(axis=2).T @ (susceptible > 0) / gains.sum()
    proneness = entering.sum(axis=0)
    hazards = sparse.csr_array(sparse.diags_array(proneness) @ exposure)
    entry = entering / np.where(proneness > 0, proneness, 1)
    chances = percolation.extinction_chances(hazards, susceptible.sum(axis=0), dose, entry)
    if problem.model._strata:
        return 1 - _all_die_by_label(snapshot, chances)
    named, dying = problem.named_people(), 1.0
    for stage, index in enumerate(np.flatnonzero(snapshot.circulating)):
        dying *= chances[stage, named == index].prod()
        if drawn := seeds[stage] - np.count_nonzero(named == index):
            dying *= chances[stage, named < 0].mean() ** drawn
    return float(1 - dying)


def _all_die_by_label(snapshot: Snapshot, chances: Array) -> float:
    """Each entry of `initial` draws people, and so their labels. `chances` is over (stage, person)."""
    placement, source = _stochastic_start(snapshot.problem).placement, snapshot.problem.structure.resolution
    assert placement is not None
    first, everyone = snapshot.table(snapshot.field.first_state()), np.ones_like(snapshot.brought)
    everyone[snapshot.circulating] = chances
    dying = 1.0
    for entry in placement.entries:
        rows = source.places([source.expansion.strata.name(entry.compartment, entry.labels)])
        people = entry.kinds[placement.kinds.of_person] & first[rows].any(axis=0)
        if people.any():
            each = np.average(everyone[rows][:, people], axis=0, weights=first[rows][:, people])
            dying *= each.prod() if entry.takes_all else each.mean() ** entry.people[0]
    for brought, own in zip(snapshot.brought, everyone, strict=True):
        dying *= np.average(own, weights=brought) ** brought.sum() if brought.any() else 1
    return float(dying)
