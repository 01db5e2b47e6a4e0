"""Evaluating expressions along the steps of a solution."""

from collections.abc import Sequence

import numpy as np

from deterministic.system import Array
from deterministic.trajectory import Trajectory
from stochepi.errors import StochepiError
from stochepi.expressions.evaluation import Evaluator
from stochepi.expressions.tree import EPOCH, TIME, Expr, contact, leaves, parameter, previous, state
from stochepi.meanfield.contacts import Contacts
from stochepi.meanfield.field import field_of, summed_over_nodes
from stochepi.meanfield.states import first_counts
from stochepi.populations import Metapopulation
from stochepi.problem import Problem
from stochepi.problem.problem import Bindings


class Observer:
    """Evaluates expressions along steps, over (time, node). With `totals`, amounts are summed over nodes."""

    def __init__(self, problem: Problem, expressions: Sequence[Expr], totals: bool = False) -> None:
        self.problem, self._totals = problem, totals
        self._evaluate = Evaluator(expressions, problem.tables)
        terms, mixing = problem.structure.mixing_of(leaves(expressions, "contact"))
        self._terms, self._contacts = list(map(contact, terms)), None
        if terms and isinstance(problem.population, Metapopulation):
            self._contacts = Contacts(problem, problem.population, mixing, holds=False)

    def bindings(self, path: Trajectory, times: Array, states: Array) -> Bindings:
        field, states = field_of(path.steps[0]), np.maximum(states, 0)
        bindings = field.node_bindings(times, states)
        bindings[EPOCH] = bindings[TIME]
        if settable := self.problem.structure.settable:
            owners, inverse = np.unique(path.owners(times), return_inverse=True)
            fields = [field_of(path.steps[owner]) for owner in owners]
            for leaf in map(parameter, settable):
                values = np.broadcast_arrays(*(np.atleast_1d(each.values[leaf]) for each in fields))
                bindings[leaf] = np.array(values)[inverse]
        if (contacts := self._contacts) is not None:
            met = contacts.values(contacts.factors(bindings), field.seen(states), bindings)
            bindings.update(zip(self._terms, met, strict=True))
        return summed_over_nodes(bindings) if self._totals else bindings

    def __call__(self, path: Trajectory, times: Array, states: Array | None = None) -> list[Array]:
        values = self._evaluate(self.bindings(path, times, path.at(times) if states is None else states))
        if self._totals and any(np.shape(value)[-1:] > (1,) for value in values):
            raise StochepiError(
                "The expression uses contact() or a parameter that differs by node, so it has no one value "
                "for the whole population. Name a node with node=, or declare it as an output."
            )
        shape = len(times), 1 if self._totals else self.problem.nodes
        return [value if np.shape(value) == shape else np.broadcast_to(value, shape) for value in values]


class Recorder(Observer):
    """For what is recorded, at one output time after another. Each incidence() runs from the last."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem, problem.structure.observed)
        marked = problem.structure.marked
        self._last = dict(zip(marked, first_counts(problem)[marked], strict=True))

    def bindings(self, path: Trajectory, times: Array, states: Array) -> Bindings:
        bindings = super().bindings(path, times, states)
        for index, last in self._last.items():
            counts = np.asarray(bindings[state(index)])
            # Interpolation can make a count that has stopped rising dip by a rounding error.
            bindings[previous(index)] = np.minimum(np.vstack([last, counts[:-1]]), counts)
            self._last[index] = counts[-1:]
        return bindings
