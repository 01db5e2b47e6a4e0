"""Grouping assignments by shape, so that a large model is a few short loops over tables of indices.

Trees are cut into *statements*. A part that several of them share, or that is too big, gets a temporary cell
and a statement of its own. A statement's *shape* is its instructions without their indices, and its *row* is
those indices. A long sum or product is folded into its cell term by term, and always in the order written, so
every value is the same to the last bit as from unrolled code.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from stochepi.expressions.tree import Expr, walk

# An array and an index. A number has the array LITERAL, and an argument that is no array has the index None.
Place = tuple[str, float | None]
# Where a node is read from, or None if it must be computed.
Locate = Callable[[Expr], Place | None]
# Assignments made at once: all their values are computed before any is stored.
Statement = Sequence[tuple[Place, Expr]]
# An operation, its arguments' positions in the shape, and the array of a load or store or a cell's column.
Instruction = tuple[str, tuple[int, ...], str | int | None]
Shape = tuple[Instruction, ...]

LITERAL, TEMPORARY = "literal", "temporary"
_FOLDED = frozenset({"add", "sub", "mul", "min", "max"})
_SHORTEST_FOLD = 8


class Batch(NamedTuple):
    """Consecutive rows of one shape."""

    shape: int
    first: int
    end: int
    cell: int  # the temporary that the rows are folded into, or -1


class _Step(NamedTuple):
    """A statement, or all those of a fold."""

    level: int  # above that of each temporary that it reads
    reads: list[int]
    parts: list[tuple[int, list[float], int]]  # shape, row and `Batch.cell`


class Batches:
    """`cases` holds, for each list of statements, the batches that carry it out.

    A shape has about `largest` operations at most, unless a statement makes many assignments.
    """

    def __init__(self, cases: Sequence[Sequence[Statement]], locate: Locate, largest: int) -> None:
        statements = [statement for case in cases for statement in case]
        self.shapes: dict[Shape, int] = {}
        self._places: dict[Expr, Place] = {}
        self._steps: list[_Step] = []
        for node, terms in self._cut(statements, locate, largest):
            self._add_temporary(node, terms)
        self.temporaries = len(self._steps)
        for statement in statements:
            reads: list[int] = []
            self._add_step(reads, [self._assignments(statement, reads)])
        self.rows: list[list[list[float]]] = [[] for _ in self.shapes]
        self.cases = self._arrange([len(case) for case in cases])

    def _cut(
        self, statements: Sequence[Statement], locate: Locate, largest: int
    ) -> list[tuple[Expr, list[tuple[str, Expr]]]]:
        """The temporaries, each after those it reads; with the terms of those that are folds."""
        places = self._places

        def is_read(node: Expr) -> bool:
            if (place := locate(node)) is not None:
                places[node] = place
            return place is not None

        roots = [expr for statement in statements for _, expr in statement]
        inner = [node for node in walk(roots, is_read) if node not in places]
        uses = dict.fromkeys(inner, 0)
        for used in [*roots, *(arg for node in inner for arg in node.args)]:
            if used in uses:
                uses[used] += 1

        # Who reads each node: a statement or a term of a fold, by number, or -1 for several.
        readers: dict[Expr, int] = {}
        sizes: list[int] = []

        def claim(nodes: Sequence[Expr], reader: int) -> None:
            for node in nodes:
                readers[node] = reader if readers.get(node, reader) == reader else -1

        def new_reader() -> int:
            sizes.append(0)
            return len(sizes) - 1

        for statement in statements:
            claim([expr for _, expr in statement], new_reader())
        cut = []
        for node in reversed(inner):
            if (reader := readers.get(node)) is None:
                continue  # within a fold
            terms, first = [], node
            while first.op in _FOLDED and (first is node or uses.get(first) == 1):
                terms.append((first.op, first.args[1]))
                first = first.args[0]
            if len(terms) >= _SHORTEST_FOLD:
                cut.append((node, [("", first), *reversed(terms)]))
                for _, term in cut[-1][1]:
                    claim([term], new_reader())
                continue
            if reader < 0 or sizes[reader] >= largest:
                cut.append((node, []))
                reader = new_reader()
            sizes[reader] += 1
            claim(node.args, reader)
        return cut[::-1]

    def _add_temporary(self, node: Expr, terms: list[tuple[str, Expr]]) -> None:
        cell, reads = len(self._steps), list[int]()
        parts = [self._assignments([((TEMPORARY, cell), terms[0][1] if terms else node)], reads)]
        for op, term in terms[1:]:
            shape, row, (value,) = self._instructions([term], reads)
            parts.append((self._number((*shape, ("fold", (value,), op))), row, cell))
        self._add_step(reads, parts)
        self._places[node] = TEMPORARY, cell

    def _add_step(self, reads: list[int], parts: list[tuple[int, list[float], int]]) -> None:
        level = max([self._steps[cell].level + 1 for cell in reads], default=0)
        self._steps.append(_Step(level, reads, parts))

    def _number(self, shape: Shape) -> int:
        return self.shapes.setdefault(shape, len(self.shapes))

    def _assignments(self, statement: Statement, reads: list[int]) -> tuple[int, list[float], int]:
        shape, row, values = self._instructions([expr for _, expr in statement], reads)
        for ((array, index), _), value in zip(statement, values, strict=True):
            shape.append(("store", (value,), array))
            row.append(index or 0)
        return self._number(tuple(shape)), row, -1

    def _instructions(
        self, roots: list[Expr], reads: list[int]
    ) -> tuple[list[Instruction], list[float], list[int]]:
        """The shape and the row that compute the roots, and their positions. Adds to `reads`."""
        shape: list[Instruction] = []
        row: list[float] = []
        positions: dict[Expr, int] = {}
        for node in walk(roots, self._places.__contains__):
            positions[node] = len(shape)
            if node in self._places:
                array, index = self._places[node]
                shape.append(("argument" if index is None else "load", (), array))
                if index is not None:
                    row.append(index)
                    if array == TEMPORARY:
                        reads.append(int(index))
            else:
                table, column = node.value if node.op == "cell" else (node.value, None)
                shape.append((node.op, tuple(map(positions.__getitem__, node.args)), column))
                if table is not None:
                    row.append(table)
        return shape, row, [positions[root] for root in roots]

    def _arrange(self, counts: list[int]) -> list[list[Batch]]:
        """Order the steps by level and then by shape, which fills `rows`."""
        steps = self._steps
        order = sorted(range(len(steps)), key=lambda k: (steps[k].level, steps[k].parts[0][0]))
        rank = {step: position for position, step in enumerate(order)}
        batches: list[list[Batch]] = [[] for _ in steps]
        for step in order:
            for shape, row, cell in steps[step].parts:
                rows = self.rows[shape]
                _extend(batches[step], Batch(shape, len(rows), len(rows) + 1, cell))
                rows.append(row)
        cases, first = [], self.temporaries
        for count in counts:
            waiting = list(range(first, first := first + count))
            needed = set(waiting)
            while waiting:
                new = set(steps[waiting.pop()].reads) - needed
                needed |= new
                waiting += new
            cases.append(list[Batch]())
            for step in sorted(needed, key=rank.__getitem__):
                for batch in batches[step]:
                    _extend(cases[-1], batch)
        return cases


def _extend(batches: list[Batch], new: Batch) -> None:
    last = batches[-1] if batches else None
    if last and (last.shape, last.end, last.cell) == (new.shape, new.first, new.cell):
        batches[-1] = Batch(new.shape, last.first, new.end, new.cell)
    else:
        batches.append(new)
