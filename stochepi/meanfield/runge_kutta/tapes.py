"""Trees as tapes: lists of operations on registers, which the kernel runs with nothing to compile.

Operations of one kind and one depth form a group. So a thousand rates of one shape are a few tight loops.
"""

from collections.abc import Iterable, Mapping

import numpy as np

from stochepi.arrays import FloatArray, IntArray
from stochepi.expressions.operations import OPERATIONS
from stochepi.expressions.tree import Expr, walk
from stochepi.meanfield.runge_kutta.job import OPS

_CODES = {name: code for code, name in enumerate(OPS)}


class Tapes:
    """Registers are numbered here as for one node. The `leaves` get the first ones, in their order."""

    def __init__(self, leaves: Iterable[Expr]) -> None:
        self.leaves = {leaf: register for register, leaf in enumerate(leaves)}
        self.registers = len(self.leaves)
        self._starts = [0]
        self._groups: list[tuple[int, int, int, int]] = []
        self._operands: list[tuple[int, ...]] = []

    @property
    def count(self) -> int:
        return len(self._starts) - 1

    def register(self, leaf: Expr) -> int:
        if leaf not in self.leaves:
            self.leaves[leaf], self.registers = self.registers, self.registers + 1
        return self.leaves[leaf]

    def add(
        self,
        roots: Iterable[Expr],
        known: Mapping[Expr, int] | None = None,
        stores: Mapping[Expr, Expr] | None = None,
    ) -> dict[Expr, int]:
        """Write a tape, and return the register of each node. Another tape has worked out the `known`.

        Last of all, it gives each leaf in `stores` a new value.
        """
        found, stores = dict(known or {}), stores or {}
        depths: dict[Expr, int] = {}
        groups: dict[tuple[int, str], list[Expr]] = {}
        for node in walk([*roots, *stores.values()], found.__contains__):
            if not node.args:
                found[node] = self.register(node)
            elif node not in found:
                depths[node] = depth = 1 + max([depths.get(arg, 0) for arg in node.args])
                groups.setdefault((depth, node.op), []).append(node)
        for (_, op), nodes in sorted(groups.items()):
            found.update(zip(nodes, range(self.registers, self.registers + len(nodes)), strict=True))
            self._add_group(op, [_operands(node, found) for node in nodes])
            self.registers += len(nodes)
        if stores:
            self._add_group("store", [(found[new], self.register(leaf), 0) for leaf, new in stores.items()])
        self._starts.append(len(self._groups))
        return found

    def _add_group(self, op: str, operands: list[tuple[int, ...]]) -> None:
        self._groups.append((_CODES[op], self.registers, len(operands), len(self._operands)))
        self._operands += operands

    def constants(self, nodes: int) -> FloatArray:
        """The registers, with the numbers in theirs."""
        cells = np.zeros((self.registers, nodes))
        numbers = {register: leaf.value for leaf, register in self.leaves.items() if leaf.op == "const"}
        cells[list(numbers)] = np.array(list(numbers.values()))[:, None]
        return cells.ravel()

    def fields(self, nodes: int) -> dict[str, IntArray]:
        """For the kernel, with each operation repeated for every node."""
        groups = np.array(self._groups, np.int64).reshape(-1, 4)
        given = np.array(self._operands, np.int64).reshape(-1, 1, 3)
        ops, node = groups[:, 0].repeat(groups[:, 2]), np.arange(nodes)
        operands = given * nodes + node[:, None]
        is_lookup, is_total = (ops == _CODES["row"]) | (ops == _CODES["cell"]), ops == _CODES["total"]
        operands[is_lookup, :, 1:] = given[is_lookup, :, 1:]
        # These read every node, so they are given the first.
        operands[is_total | (ops == _CODES["mix"]), :, 0] -= node
        operands[is_total, :, 2] -= node
        sizes = np.array([1, nodes, nodes, 3 * nodes])
        return {"tapes": np.array(self._starts), "groups": groups * sizes, "operands": operands}


def _operands(node: Expr, registers: Mapping[Expr, int]) -> tuple[int, ...]:
    args = [registers[arg] for arg in node.args]
    if node.op == "total":
        return args[0], 0, registers[node]
    if node.op not in OPERATIONS:
        args += node.value if node.op == "cell" else [node.value]
    return (*args, 0, 0)[:3]
