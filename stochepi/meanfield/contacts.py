"""contact() on coupled nodes, as two small products: one over places, and then one over labels."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from deterministic.system import Array, Matrix
from stochepi.expressions.evaluation import Evaluator
from stochepi.expressions.tree import SIZE0
from stochepi.meanfield.equations import held
from stochepi.meanfield.field import stacked
from stochepi.populations import Metapopulation
from stochepi.problem import Problem
from stochepi.problem.mixing import Mixing
from stochepi.problem.problem import Bindings

# Rates are linearised at a trace of infection. So small a share has no slope by the size of its group.
_TRACE = 1e-50


def quickest(matrix: sparse.csr_array) -> Matrix:
    """The form that multiplies fastest."""
    cells = matrix.shape[0] * matrix.shape[1]
    return matrix.toarray() if cells < 10_000 + 5 * matrix.nnz else matrix


def over_rows(matrix: Matrix, values: Array) -> Array:
    """A matrix times the first axis of values over (row, time, node)."""
    found: Array = matrix @ values.reshape(len(values), -1)
    return found.reshape(-1, *values.shape[1:])


def _over_nodes(matrix: Matrix, values: Array) -> Array:
    rows = values.reshape(-1, values.shape[-1])
    found: Array = rows @ matrix.T if isinstance(matrix, np.ndarray) else (matrix @ rows.T).T
    return found.reshape(values.shape)


def _rows(values: list[float | Array]) -> Array:
    return stacked(values, *np.broadcast_shapes((1, 1), *{np.shape(value) for value in values}))


def _summing(rows: list[list[int]], columns: int) -> sparse.csr_array:
    ends, chosen = np.cumsum([0, *map(len, rows)]), np.array([k for row in rows for k in row], int)
    return sparse.csr_array((np.ones(len(chosen)), chosen, ends), (len(rows), columns))


class Factors(NamedTuple):
    """What does not depend on the amounts. Arrays broadcast to (row, time, node)."""

    scale: float | Array
    weights: Array  # of each member
    layers: list[list[tuple[float | Array, Array]]]  # of each block: scales and matrices
    each: Array | None  # for each term, one over the number present, unless that follows the amounts


class Contacts:
    """The terms of a `Mixing`. With `holds`, a group's size counts infected compartment i as `held(i)`."""

    def __init__(self, problem: Problem, population: Metapopulation, mixing: Mixing, holds: bool) -> None:
        structure = problem.structure
        self._population, self._blocks, self._width = population, mixing.blocks, structure.width
        exposure, presence = population._mixing
        self._exposure = quickest(exposure.slope)
        self._presence = quickest(presence.slope) if presence.slope.nnz else None

        members = [(k, *member) for k, met in enumerate(mixing.met) for member in met.members]
        self._owners, self._members = (np.array([member[k] for member in members], int) for k in range(2))
        places = [np.flatnonzero(self._owners == k).tolist() for k in range(len(mixing.met))]
        is_one_to_one = all(len(each) == 1 for each in places)
        self._by_term = None if is_one_to_one else quickest(_summing(places, len(members)))
        weights = {weight: k for k, weight in enumerate(dict.fromkeys(member[2] for member in members))}
        self._weight_rows = np.array([weights[member[2]] for member in members], int)

        self._groups = np.array([met.group for met in mixing.met], int)
        self._is_living = structure.divides_by_hosts
        fixed = set(structure.infected if holds else ())
        self._hosts = [[i for i in group.hosts if i not in fixed] for group in mixing.groups]
        self._by_group = quickest(_summing(self._hosts, self._width))
        self._held = [(g, held(i)) for g, group in enumerate(mixing.groups) for i in fixed & {*group.hosts}]

        scales = [scale for block in mixing.blocks for scale, _ in block.layers]
        sizes = [] if self._is_living else [group.share * SIZE0 for group in mixing.groups]
        roots = [structure.scale, *weights, *scales, *sizes]
        self._evaluate, self._weight_count = Evaluator(roots, problem.tables), len(weights)
        # Whether the factors hold still between breakpoints.
        self.is_steady = not any("time" in root.kinds for root in roots)

    def factors(self, bindings: Bindings) -> Factors:
        values = iter(self._evaluate(bindings))
        scale, weights = next(values), [next(values) for _ in range(self._weight_count)]
        layers = [[(next(values), matrix) for _, matrix in block.layers] for block in self._blocks]
        for block in layers:
            if all(np.size(factor) == 1 for factor, _ in block):
                block[:] = [(1.0, np.sum([factor * matrix for factor, matrix in block], axis=0))]
        each = None if self._is_living else self._each(_rows(list(values)), scale)
        return Factors(scale, _rows(weights)[self._weight_rows], layers, each)

    def _present(self, amounts: Array, scale: float | Array) -> Array:
        return amounts if self._presence is None else amounts + scale * _over_nodes(self._presence, amounts)

    def _each(self, sizes: Array, scale: float | Array) -> Array:
        present = self._present(sizes, scale)
        each: Array = np.divide(1.0, present, out=np.zeros(present.shape), where=present != 0)[self._groups]
        return each

    def _shares(self, factors: Factors, amounts: Array, bindings: Bindings) -> tuple[Array, Array]:
        """Each term as a share of those present in each place, and one over their number."""
        each = factors.each
        if each is None:
            sizes = over_rows(self._by_group, amounts)
            for group, leaf in self._held:
                sizes[group] += bindings[leaf]
            each = self._each(sizes, factors.scale)
        met = amounts[self._members] * factors.weights
        met = met if self._by_term is None else over_rows(self._by_term, met)
        return self._present(met, factors.scale) * each, each

    def values(self, factors: Factors, amounts: Array, bindings: Bindings) -> Array:
        """Over (term, time, node), from amounts over (state, time, node)."""
        shares = self._shares(factors, amounts, bindings)[0]
        found: Array = self._population._own_exposure * shares
        found += factors.scale * _over_nodes(self._exposure, shares)
        for (first, size, _), layers in zip(self._blocks, factors.layers, strict=True):
            part = found[first : first + size]
            part[:] = sum(scale * over_rows(matrix, part) for scale, matrix in layers)
        return found

    def slopes(
        self, factors: Factors, amounts: Array, bindings: Bindings
    ) -> tuple[sparse.csr_array, sparse.csr_array]:
        """At one time, two matrices whose product is the slopes, over ((term, node), (state, node)).

        Neither mixes both labels and places, which would take the Kronecker product of their matrices.
        """
        nodes, terms = len(self._population), range(len(self._groups))
        exposure, presence = (x.at(float(np.ravel(factors.scale)[0])) for x in self._population._mixing)
        shares, each = (x[:, 0] for x in self._shares(factors, amounts, bindings))
        blocks = {block.first: layers for block, layers in zip(self._blocks, factors.layers, strict=True)}
        mixed = {k for first, size, _ in self._blocks for k in range(first, first + size)}
        weights, left, right = factors.weights[:, 0] * np.ones(nodes), [], []

        def through_places(term: int, by_place: Array, states: list[int], by_node: Array) -> sparse.csr_array:
            visits = sparse.diags_array(by_place) @ presence
            columns = np.add.outer(np.array(states, int) * nodes, np.arange(nodes))
            entries = by_node.ravel(), (columns.ravel() % nodes, columns.ravel())
            picking = sparse.csr_array(entries, (nodes, self._width * nodes))
            return (exposure @ visits if term in mixed else visits) @ picking

        for k in terms:
            own = self._owners == k
            right.append(through_places(k, each[k], self._members[own].tolist(), weights[own]))
            if self._is_living and (is_felt := np.abs(shares[k]) > _TRACE).any():
                hosts, dilution = self._hosts[self._groups[k]], shares[k] * each[k] * is_felt
                right[-1] -= through_places(k, dilution, hosts, np.ones(len(hosts) * nodes))
            if k in blocks:
                by_node = [(sparse.diags_array(np.ravel(x) * np.ones(nodes)), m) for x, m in blocks[k]]
                left.append(sum(sparse.kron(matrix, scale, "csr") for scale, matrix in by_node))
            elif k not in mixed:
                left.append(exposure)
        return sparse.block_diag(left, format="csr"), sparse.vstack(right, format="csr")
