"""A problem as a Markov chain: its states, as rows of numbers, and the rates between them.

The coupling formulas are written out afresh from the weights, so that they can check the engines'.
"""

import math
from typing import Any

import numpy as np

from stochepi.arrays import BoolArray, FloatArray
from stochepi.errors import StochepiError
from stochepi.expressions.evaluation import Evaluator
from stochepi.expressions.intervals import bounds
from stochepi.expressions.tree import EPOCH, SIZE0, TIME, Expr, contact, leaves, parameter, previous, state
from stochepi.master.placements import TooManyWays, placements
from stochepi.populations import ContactNetwork, Metapopulation
from stochepi.problem import Problem, faults

_MOST_COUNTS = 400


def too_large(cause: str) -> StochepiError:
    return StochepiError(
        f"The model is too large for the master equation: {cause}. Use fewer people or nodes, a shorter "
        "horizon or no recorded transitions; raise max_states; or estimate the distribution with simulate()."
    )


class MarkovChain:
    """A row holds blocks over (entry, node), and ends with a status.

    The blocks are `counts`, the `running` counts of transitions, some of these at the `previous` output,
    `settings` of the parameters that events set, and each event's `armed` flag or the rows of its table done.

    A site is a node of a metapopulation or a person on a contact network.
    A channel is one transition at one site, or one compartment's migration along one edge.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.structure = problem, problem.structure
        structure, population = self.structure, problem.population
        self.people = population if isinstance(population, ContactNetwork) else None
        self.places = population if isinstance(population, Metapopulation) else None
        self.sites = len(self.people) if self.people else problem.nodes
        if self.sites * len(structure.compartments) > _MOST_COUNTS:
            raise too_large(f"a state has {self.sites * len(structure.compartments):,} counts")
        self._blocks: dict[str, tuple[slice, tuple[int, int]]] = {}
        self.width = 0
        for name, shape in {
            "counts": (len(structure.compartments), self.sites),
            "running": (len(structure.counted), problem.nodes),
            "previous": (len(structure.marked), problem.nodes),
            "settings": (len(structure.settable), problem.nodes),
            "armed": (len(structure.events), problem.nodes),
        }.items():
            self._blocks[name] = slice(self.width, self.width + math.prod(shape)), shape
            self.width += math.prod(shape)
        self.width += 1
        self.sizes = problem.whole_start.sizes[0]
        network = self.people or self.places
        self._weights = network.weights.toarray() if network else np.zeros((1, 1))
        self._links = self._weights - np.diag(self._weights.diagonal())
        self._declared = len(structure.resolution.transitions)
        rates = structure.rates[: self._declared]
        mixing = structure.mixing
        formulas = list(
            dict.fromkeys([*mixing.formulas, *structure.layer_scales, *(x.share for x in mixing.groups)])
        )
        self.continuous = any("time" in expr.kinds for expr in (*rates, structure.scale, *formulas))
        self._formulas, self._mixing = formulas, Evaluator(formulas, problem.tables)
        self._rates = Evaluator(rates, problem.tables)
        self._ceilings = Evaluator([top for _, top in bounds(rates, {TIME: (EPOCH, TIME)})], problem.tables)
        self._scale = Evaluator([structure.scale], problem.tables)
        self._observed = Evaluator(structure.observed, problem.tables)
        self._timing = [
            name for name in structure.settable if name in leaves(structure.switches, "parameter")
        ]
        self._breakpoints: dict[bytes, FloatArray] = {}
        self._list_channels()

    def block(self, rows: FloatArray, name: str) -> FloatArray:
        """A view over (row, entry, node)."""
        columns, shape = self._blocks[name]
        return rows[:, columns].reshape(len(rows), *shape)

    def counts(self, rows: FloatArray) -> FloatArray:
        """The counts that expressions see: totals, on a contact network."""
        counts = self.block(rows, "counts")
        return counts.sum(axis=2, keepdims=True) if self.people else counts

    def _list_channels(self) -> None:
        structure = self.structure
        self.channels = [(row, site, -1) for row in range(self._declared) for site in range(self.sites)]
        self._edges = np.nonzero(self._links)
        for row in range(self._declared, len(structure.transitions)):
            self.channels += [(row, origin, goal) for origin, goal in zip(*self._edges, strict=True)]
        self.jumps = np.zeros((len(self.channels), self.width))
        counts, running = self.block(self.jumps, "counts"), self.block(self.jumps, "running")
        for channel, (row, site, goal) in enumerate(self.channels):
            counts[channel, :, site] = structure.change[row]
            if goal >= 0:
                counts[channel, :, goal] = structure.needs[row]
            elif row in structure.counted:
                running[channel, structure.counted.index(row), 0 if self.people else site] = 1

    def starts(self, most: int) -> FloatArray:
        """The states at the start, which are equally likely, before any event."""
        amounts = self.problem.whole_start.amounts[0]
        counts = self._placements(most) if self.people else amounts.T[None]
        rows = np.zeros((len(counts), self.width))
        self.block(rows, "counts")[:] = counts
        for index, name in enumerate(self.structure.settable):
            self.block(rows, "settings")[:, index] = self.problem.values[name]
        return rows

    def _placements(self, most: int) -> FloatArray:
        try:
            ways = placements(self.problem, most)
        except TooManyWays:
            raise too_large(f"the people can be placed at the start in more than {most:,} ways") from None
        return np.eye(len(self.structure.compartments))[ways].swapaxes(1, 2)

    def bindings(self, rows: FloatArray, epoch: float, time: float) -> dict[Expr, Any]:
        """Every leaf but contact(), broadcasting to (row, node)."""
        found = self.problem.parameter_bindings() | {SIZE0: self.sizes, EPOCH: epoch, TIME: time}
        columns = [*self.counts(rows).swapaxes(0, 1), *self.block(rows, "running").swapaxes(0, 1)]
        found |= {state(index): column for index, column in enumerate(columns)}
        marks = self.block(rows, "previous").swapaxes(0, 1)
        found |= dict(zip(map(previous, self.structure.marked), marks, strict=True))
        settings = self.block(rows, "settings").swapaxes(0, 1)
        return found | dict(zip(map(parameter, self.structure.settable), settings, strict=True))

    def _couple(self, rows: FloatArray, bindings: dict[Expr, Any]) -> FloatArray:
        """Add contact() to the bindings, and return the coupling's scale."""
        scale: FloatArray = np.atleast_2d(self._scale(bindings)[0])[:, :1]
        largest = self.places._largest_scale if self.places else np.inf
        for wrong in np.extract(~((scale >= 0) & (scale <= largest)), scale)[:1]:
            raise faults.invalid_scale(wrong, bindings[TIME])
        structure, counts = self.structure, self.block(rows, "counts")
        values = dict(zip(self._formulas, self._mixing(bindings), strict=True))
        for layer in map(np.atleast_2d, map(values.__getitem__, structure.layer_scales)):
            for row, node in np.argwhere(~(layer >= 0))[:1]:
                raise faults.invalid_layer_scale(self.problem, layer[row, node], bindings[TIME], node)
        by_density, terms = self.problem.model.incidence == "density", []
        for members, group in structure.mixing.met:
            hosts, share = structure.mixing.groups[group]
            sizes = self.sizes * values[share] if by_density else counts[:, list(hosts)].sum(axis=1)
            met = sum((counts[:, index] * values[weight] for index, weight in members), 0 * counts[:, 0])
            terms.append(self._contact(met, sizes, scale))
        for first, size, layers in structure.mixing.blocks:
            block = slice(first, first + size)
            parts = [values[factor] * np.tensordot(matrix, terms[block], 1) for factor, matrix in layers]
            terms[block] = np.sum(parts, axis=0)
        bindings.update(zip(map(contact, structure.contacts), terms, strict=True))
        return scale

    def _contact(self, members: FloatArray, sizes: FloatArray, scale: FloatArray) -> FloatArray:
        if self.people:
            mean_degree = self._links.sum() / self.sites if self.people.normalize else 1.0
            return np.asarray(members @ self._links.T / (mean_degree or 1.0))
        if self.places and self.places.coupling == "commuting":
            away = self.places.away * _share(self._links, self.sizes[:, None])
            visits = away - np.diag(away.sum(axis=1))
            met = _share(members + scale * (members @ visits), sizes + scale * (sizes @ visits))
            return np.asarray(met + scale * (met @ visits.T))
        met = _share(members, sizes)
        return np.asarray(met * self._weights.diagonal() + scale * (met @ self._links.T))

    def rates(self, rows: FloatArray, epoch: float, time: float, ceiling: bool = False) -> FloatArray:
        """Over (row, channel). With `ceiling`, about the highest that each reaches from `epoch` to `time`."""
        bindings = self.bindings(rows, epoch, time)
        scale = self._couple(rows, bindings)
        counts = self.block(rows, "counts")
        columns = []
        evaluate = self._ceilings if ceiling else self._rates
        for rate, needs in zip(evaluate(bindings), self.structure.needs, strict=False):
            if self.people:
                rate = _share(rate, bindings[state(int(needs.argmax()))])
            columns.append(np.where((counts >= needs[:, None]).all(axis=1), rate, 0.0))
        for index in self.structure.migrants:
            columns.append(scale * counts[:, index, self._edges[0]] * self._links[self._edges])
        return np.where(rows[:, -1:] == 0, np.concatenate(columns, axis=1), 0.0)

    def possible(self, rows: FloatArray) -> BoolArray:
        """Over (row, channel): whether the people whom it moves are there."""
        transitions, sites, _ = np.transpose(self.channels)
        found = np.repeat(rows[:, -1:] == 0, len(self.channels), axis=1)
        for index, needs in enumerate(self.structure.needs[transitions].T):
            found &= self.block(rows, "counts")[:, index, sites] >= needs
        return found

    def observe(self, rows: FloatArray, epoch: float, time: float) -> list[FloatArray]:
        """Each recorded cell over (row, node)."""
        bindings = self.bindings(rows, epoch, time)
        self._couple(rows, bindings)
        return [np.broadcast_to(value, (len(rows), self.problem.nodes)) for value in self._observed(bindings)]

    def mark(self, rows: FloatArray) -> None:
        """Note the counts from which the next incidence() runs."""
        marked = np.array(self.structure.marked) - len(self.structure.compartments)
        self.block(rows, "previous")[:] = self.block(rows, "running")[:, marked]

    def next_breakpoint(self, rows: FloatArray, after: float) -> float:
        """The first time at which anything switches for any of the rows, whose settings may differ."""
        problem, settable = self.problem, self.structure.settable
        timing = self.block(rows, "settings")[:, [settable.index(name) for name in self._timing]]
        first = np.inf
        for values in np.unique(timing, axis=0) if self._timing else timing[:1]:
            if values.tobytes() not in self._breakpoints:
                bindings = problem.parameter_bindings() | {SIZE0: self.sizes}
                bindings |= dict(zip(map(parameter, self._timing), values, strict=True))
                found = problem.breakpoints(problem.start, problem.times[-1], bindings)
                self._breakpoints[values.tobytes()] = np.append(found, np.inf)
            times = self._breakpoints[values.tobytes()]
            first = min(first, times[np.searchsorted(times, after, side="right")])
        return float(first)


def _share(part: FloatArray, whole: FloatArray) -> FloatArray:
    with np.errstate(all="ignore"):
        return np.where(whole > 0, part / whole, 0.0)
