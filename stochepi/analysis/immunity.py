"""Where the immune go: the compartment that the model names, or the one that makes sense.

The dead and the recovered often look alike in a declaration. What tells them apart is that the recovered
still count in the population that the susceptible meet, and may lose their immunity or die later.
"""

from functools import cached_property, lru_cache
from typing import Literal

import numpy as np

from deterministic.system import Array, Mask, Undefined
from stochepi.analysis.roles import Roles, reach
from stochepi.errors import listing
from stochepi.expressions.evaluation import Evaluator
from stochepi.expressions.tree import SIZE0, Expr, const, leaves, state, substitute, walk

# What the choice of compartment must not change: R0, the ODE's solution, or the state as it is shown.
Purpose = Literal["invasion", "solution", "state"]
_REMEDY = 'Name their compartment in the model, as in immune = "R".'
_COUNTS = frozenset({"state", "contact", "size0"})


class Immunity:
    def __init__(self, roles: Roles) -> None:
        self._roles, self._structure = roles, roles.structure
        # Any amounts will do that leave nothing equal by accident, with infection rare.
        self._probe = np.where(roles.is_infected, 1e-6, 1e6) * (
            2 + np.sin(1.0 + np.arange(len(roles.component)))
        )
        is_safe = roles.is_host & ~roles.is_infected & ~roles.is_susceptible
        self._follows_infection = reach(roles.moves & (is_safe | roles.is_infected)) & is_safe
        is_past_infection = self._follows_infection[roles.is_case].any(axis=0)
        self._sources = np.flatnonzero(roles.at_risk & ~is_past_infection).tolist()

    @cached_property
    def targets(self) -> dict[int, list[int]]:
        """For each compartment whose people can be made immune: every place where they might then be."""
        declared = self._structure.model.immune
        if declared is not None:
            index = self._structure.compartments.index(declared)
            return {source: [index] for source in self._sources if source != index}
        found = {source: np.flatnonzero(self._candidates(source)).tolist() for source in self._sources}
        return {source: targets for source, targets in found.items() if targets}

    def applied(self, amounts: Array, share: float, purpose: Purpose) -> Array:
        """Amounts over (row, place), with a share of those at risk made immune.

        If there is no compartment for them they are left out, which is right where sizes are constants.
        """
        self._check(purpose)
        amounts = amounts.copy()
        for source, targets in self.targets.items():
            amounts[targets] += share * amounts[source] / len(targets)
        amounts[list(self.targets) or self._sources] *= 1 - share
        return amounts

    def _check(self, purpose: Purpose) -> None:
        roles, names = self._roles, self._structure.compartments
        if not self.targets and purpose != "invasion" and not self._can_be_left_out:
            raise Undefined(f"The model has no compartment for the immune. Add one. {_REMEDY}")
        for source, targets in self.targets.items() if self._structure.model.immune is None else ():
            if len(targets) > 1 and (purpose == "state" or not self._are_alike(source, targets, purpose)):
                choices = listing(sorted(names[target] for target in targets))
                raise Undefined(f"The immune could be in any of {choices}. {_REMEDY}")
            # Where the recovered are susceptible at once, the only other way out may well be death.
            is_final = not (roles.change[:, targets] < 0).any()
            if purpose == "state" and is_final and roles.moves[roles.is_case, source].any():
                raise Undefined(f"{names[targets[0]]} could hold the immune or the dead. {_REMEDY}")

    def _candidates(self, source: int) -> Mask:
        roles = self._roles
        cases = roles.reach[source] & roles.is_case
        found = self._follows_infection[cases].any(axis=0)
        found = self._among_the_living(source, found)
        others = ~np.eye(len(found), dtype=bool)
        is_left = (roles.change < 0).any(axis=0)
        if (~(roles.change < 0).any(axis=1) & (roles.change[:, roles.at_risk] > 0).any(axis=1)).any():
            # With births, a last compartment that both susceptible and recovered enter holds the dead.
            found &= is_left | ~(roles.moves[source] & roles.moves[found].any(axis=0))
        waning = found & roles.at_risk
        if waning.any():
            found = _preferring(waning, roles.moves[cases].any(axis=0))
        # A ward that people pass through on their way to one of the others is not where they end up.
        found = _preferring(found, ~(self._follows_infection & others)[:, found].any(axis=1))
        return _preferring(found, is_left)

    def _among_the_living(self, source: int, candidates: Mask) -> Mask:
        """Those to which people can go without raising the risk of the susceptible who remain."""
        roles = self._roles
        is_neutral, is_shielding = np.zeros((2, len(candidates)), bool)
        before = self._risks(self._probe)
        for target in np.flatnonzero(candidates).tolist():
            is_neutral[target] = np.allclose(self._risks(self._moved([source], target)), before, 1e-9, 0)
            after = self._rates(self._moved(self._sources, target))[roles.new_cases > 0].sum()
            is_shielding[target] = after < 0.999 * self._rates(self._probe)[roles.new_cases > 0].sum()
        return is_neutral if is_neutral.any() else is_shielding

    def _moved(self, sources: list[int], target: int | None) -> Array:
        amounts: Array = self._probe.copy()
        amounts[sources] /= 2
        if target is not None:
            amounts[target] += amounts[sources].sum()
        return amounts

    @cached_property
    def _can_be_left_out(self) -> bool:
        return np.allclose(self._risks(self._moved(self._sources, None)), self._risks(self._probe), 1e-9, 0)

    def _are_alike(self, source: int, targets: list[int], purpose: Purpose) -> bool:
        roles, structure = self._roles, self._structure
        matters = roles.change[:, roles.is_infected].any(axis=1) | (purpose == "solution")
        first, *others = (self._rates(self._moved([source], target))[matters] for target in targets)
        formulas = [x for event in structure.events for x in (event.when, *event.formulas)]
        is_watched = purpose == "solution" and not set(targets).isdisjoint(leaves(formulas, "state"))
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
        size = self._probe[roles.is_host].sum()
        met = size if structure.divisor_is_fixed else amounts[roles.is_host].sum()
        bindings = {state(row): amount for row, amount in enumerate(amounts)} | {SIZE0: size}
        for leaf in (Expr("contact", value=index) for index in structure.contacts):
            bindings[leaf] = amounts[roles.row_of(leaf)] / met
        return np.array(self._evaluator(bindings), np.float64)


immunity_of = lru_cache(maxsize=16)(Immunity)


def _preferring(candidates: Mask, preferred: Mask | np.bool_) -> Mask:
    return candidates & preferred if (candidates & preferred).any() else candidates
