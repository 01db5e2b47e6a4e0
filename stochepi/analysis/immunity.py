"""Where the immune go: the compartment that the model names, or the one that makes sense.

The dead and the recovered often look alike in a declaration. What tells them apart is that the recovered
still count in the population that the susceptible meet, and may lose their immunity or die later.
The immune keep their labels, and the choice is made for all the cells of a compartment together.
"""

from collections.abc import Iterable, Mapping
from functools import cached_property, lru_cache
from typing import Literal

import numpy as np

from deterministic.system import Array, Mask, Undefined
from stochepi.analysis.immune_shares import Shares
from stochepi.analysis.roles import Roles, reach
from stochepi.errors import listing
from stochepi.expressions.evaluation import Evaluator
from stochepi.expressions.tree import SIZE0, const, contact, leaves, state, substitute, walk

# What the choice of compartment must not change: R0, the ODE's solution, or the state as it is shown.
Purpose = Literal["invasion", "solution", "state"]
# For some rows, those that their people go to.
Targets = Mapping[int, list[int]]
_REMEDY = 'Name their compartment in the model, as in immune = "R".'
_COUNTS = frozenset({"state", "contact", "size0"})


class Immunity:
    def __init__(self, roles: Roles) -> None:
        self._roles, self._structure, self._cells = roles, roles.structure, roles.cells
        # Any amounts will do that leave nothing equal by accident, with infection rare.
        self._probe = np.where(roles.is_infected, 1e-6, 1e6) * (
            2 + np.sin(1.0 + np.arange(len(roles.component)))
        )
        is_safe = roles.is_host & ~roles.is_infected & ~roles.is_susceptible
        self._follows_infection = reach(roles.moves & (is_safe | roles.is_infected)) & is_safe
        is_past_infection = self._follows_infection[roles.is_case].any(axis=0)
        self._sources = np.flatnonzero(roles.at_risk & ~is_past_infection).tolist()
        self._obstacles: dict[Purpose, str | None] = {}

    def _by_compartment(self, rows: Iterable[int]) -> list[list[int]]:
        groups: dict[int, list[int]] = {}
        for row in rows:
            groups.setdefault(self._cells.declared[row], []).append(row)
        return list(groups.values())

    def _towards(self, sources: list[int], candidates: Mask) -> Targets:
        """In each compartment among the candidates, the cells whose labels are nearest to each source's."""
        cells = self._cells
        parts = [candidates & (cells.declared == number) for number in np.unique(cells.declared[candidates])]
        return {
            source: [row for part in parts for row in np.flatnonzero(cells.nearest(source, part)).tolist()]
            for source in sources
        }

    @cached_property
    def targets(self) -> Targets:
        """For each row whose people can be made immune: every place where they might then be."""
        declared, found = self._structure.model.immune, dict[int, list[int]]()
        if declared is not None:
            is_named = self._cells.declared == self._cells.names.index(declared)
            return self._towards([source for source in self._sources if not is_named[source]], is_named)
        for sources in self._by_compartment(self._sources):
            found |= self._towards(sources, self._candidates(sources))
        return {source: targets for source, targets in found.items() if targets}

    def applied(self, amounts: Array, share: Shares, purpose: Purpose) -> Array:
        """Amounts over (row, place), with a share of those at risk made immune.

        If there is no compartment for them they are left out, which is right where sizes are constants.
        """
        if (obstacle := self._obstacle(purpose)) is not None:
            raise Undefined(obstacle)
        amounts, sources = amounts.copy(), list(self.targets) or self._sources
        shares = np.broadcast_to(share, len(self._structure.compartments))
        if lacking := self._cells.named(self._roles.mask(x for x in sources if np.isnan(shares[x]))):
            raise Undefined(f"immune differs by labels that those in {listing(lacking)} do not have.")
        for source, targets in self.targets.items():
            amounts[targets] += shares[source] * amounts[source] / len(targets)
        amounts[sources] *= 1 - shares[sources, None]
        return amounts

    def _obstacle(self, purpose: Purpose) -> str | None:
        if purpose not in self._obstacles:
            self._obstacles[purpose] = self._find_obstacle(purpose)
        return self._obstacles[purpose]

    def _find_obstacle(self, purpose: Purpose) -> str | None:
        roles, names, declared = self._roles, self._structure.compartments, self._structure.model.immune
        if not self.targets and purpose != "invasion" and not self._can_be_left_out:
            return f"The model has no compartment for the immune. Add one. {_REMEDY}"
        for sources in self._by_compartment(self.targets):
            targets = max((self.targets[source] for source in sources), key=len)
            if len(targets) > 1 and (purpose == "state" or not self._are_alike(sources, purpose)):
                remedy = _REMEDY if self._by_compartment(targets)[1:] else "Start them in one, with initial."
                return f"The immune could be in any of {listing(sorted(names[x] for x in targets))}. {remedy}"
            # Where the recovered are susceptible at once, the only other way out may well be death.
            is_final = not declared and not self._is_left[targets].any()
            if purpose == "state" and is_final and roles.moves[roles.is_case][:, sources].any():
                (name,) = self._cells.named(roles.mask(targets))
                return f"{name} could hold the immune or the dead. {_REMEDY}"
        return None

    @cached_property
    def _is_left(self) -> Mask:
        """Whether people leave a row, other than for another label of the same compartment."""
        change, declared = self._roles.change, self._cells.declared
        is_left = np.zeros(len(declared), bool)
        for flow, row in np.argwhere(change < 0):
            is_left[row] |= change[flow, declared == declared[row]].sum() < 0
        return is_left

    def _candidates(self, sources: list[int]) -> Mask:
        roles, declared = self._roles, self._cells.declared

        def whole(rows: Mask | np.bool_) -> Mask:
            return found & np.isin(declared, declared[rows & found])

        cases = roles.reach[sources].any(axis=0) & roles.is_case
        found = self._among_the_living(sources, self._follows_infection[cases].any(axis=0))
        others = declared != declared[:, None]
        if (~(roles.change < 0).any(axis=1) & (roles.change[:, roles.at_risk] > 0).any(axis=1)).any():
            # With births, a last compartment that both susceptible and recovered enter holds the dead.
            entered = roles.moves[sources].any(axis=0) & (roles.moves & others)[found].any(axis=0)
            found = found & ~whole(entered & ~self._is_left)
        if (waning := whole(roles.at_risk)).any():
            found = _preferring(waning, whole(roles.moves[cases].any(axis=0)))
        # A ward that people pass through on their way to one of the others is not where they end up.
        found = _preferring(found, ~whole((self._follows_infection & others)[:, found].any(axis=1)))
        return _preferring(found, whole(self._is_left))

    def _among_the_living(self, sources: list[int], candidates: Mask) -> Mask:
        """Those to which people can go without raising the risk of the susceptible who remain."""
        roles = self._roles
        is_neutral, is_shielding = np.zeros((2, len(candidates)), bool)
        before = self._risks(self._probe)
        for rows in self._by_compartment(np.flatnonzero(candidates).tolist()):
            some, everyone = (
                self._moved(self._towards(x, roles.mask(rows))) for x in (sources, self._sources)
            )
            is_neutral[rows] = np.allclose(self._risks(some), before, 1e-9, 0)
            after = self._rates(everyone)[roles.new_cases > 0].sum()
            is_shielding[rows] = after < 0.999 * self._rates(self._probe)[roles.new_cases > 0].sum()
        return is_neutral if is_neutral.any() else is_shielding

    def _moved(self, targets: Targets, choice: int = 0) -> Array:
        """With half of each source in one of its targets, or gone if it has none."""
        amounts: Array = self._probe.copy()
        amounts[list(targets)] /= 2
        for source, rows in targets.items():
            if rows:
                amounts[rows[choice % len(rows)]] += self._probe[source] / 2
        return amounts

    @cached_property
    def _can_be_left_out(self) -> bool:
        without = self._moved({source: [] for source in self._sources})
        return np.allclose(self._risks(without), self._risks(self._probe), 1e-9, 0)

    def _are_alike(self, sources: list[int], purpose: Purpose) -> bool:
        roles, targets = self._roles, {source: self.targets[source] for source in sources}
        matters = roles.change[:, roles.is_infected].any(axis=1) | (purpose == "solution")
        choices = range(max(map(len, targets.values())))
        first, *others = (self._rates(self._moved(targets, choice))[matters] for choice in choices)
        formulas = [x for event in self._structure.events for x in event.trees]
        watched = set(leaves(formulas, "state") if purpose == "solution" else ())
        is_watched = not all(map(watched.isdisjoint, targets.values()))
        return not is_watched and all(np.allclose(first, other, 1e-9, 0) for other in others)

    def _risks(self, amounts: Array) -> Array:
        """The rate of each infection, for one of the people whom it can reach."""
        roles = self._roles
        exposed = np.where(roles.change < 0, amounts, 1.0).prod(axis=1)
        risks: Array = (self._rates(amounts) / exposed)[roles.infects]
        return risks

    @cached_property
    def _evaluator(self) -> Evaluator:
        """The rates with one number for whatever does not depend on the state, so that none is off."""
        rates = self._structure.rates[: len(self._roles.change)]
        parts = walk(rates, lambda node: not node.kinds & _COUNTS)
        fixed = [part for part in parts if not part.kinds & _COUNTS and part.op != "const"]
        return Evaluator(substitute(rates, dict.fromkeys(fixed, const(0.4321))))

    def _rates(self, amounts: Array) -> Array:
        roles, structure = self._roles, self._structure
        bindings = {state(row): amount for row, amount in enumerate(amounts)}
        bindings[SIZE0] = self._probe[roles.is_host].sum()
        # Under a mixing matrix each term stands for that of its own label, which shows the same dilution.
        mixing = structure.mixing
        sizes = self._probe if mixing.sizes_are_fixed else amounts
        for term, (members, group) in zip(structure.contacts, mixing.met, strict=True):
            met = amounts[[row for row, _ in members]].sum()
            bindings[contact(term)] = met / sizes[list(mixing.groups[group].hosts)].sum()
        return np.array(self._evaluator(bindings), np.float64)


immunity_of = lru_cache(maxsize=16)(Immunity)


def _preferring(candidates: Mask, preferred: Mask) -> Mask:
    return candidates & preferred if (candidates & preferred).any() else candidates
