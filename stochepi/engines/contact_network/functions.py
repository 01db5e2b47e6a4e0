"""The bodies of the functions that `model` declares, and the tables that go with them."""

from collections.abc import Sequence
from functools import partial, reduce

import numpy as np

from stochepi.arrays import IntArray
from stochepi.compiler.codegen.assignments import RESULT, assign, define_cases, into
from stochepi.compiler.codegen.batches import Statement
from stochepi.compiler.codegen.functions import POINT, locator
from stochepi.compiler.codegen.layout import Layout
from stochepi.compiler.native.ir import Module
from stochepi.expressions.algebra import affine_parts, is_affine
from stochepi.expressions.intervals import bounds
from stochepi.expressions.tree import ZERO, Expr, apply, contact, leaves, substitute, walk
from stochepi.problem.label_keeping import by_labels

# Pairs of a transition and its multiplier.
_Routes = tuple[tuple[int, Expr], ...]


class Routes:
    """The hazards of a layout, by the compartments that they contact."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.structure = layout, layout.structure
        self.count = len(self.structure.compartments)
        self.sources = [next(iter(sources)) for sources in self.structure.sources]
        self.spontaneous = [ZERO] * len(self.sources)
        found: dict[int, list[tuple[int, Expr]]] = {}
        for transition, contacted, part in sorted(layout.channels, key=lambda x: self.sources[x[0]]):
            if contacted < 0:
                self.spontaneous[transition] = part
            else:
                found.setdefault(contacted, []).append((transition, part))
        self.by_contacted = {contacted: tuple(routes) for contacted, routes in found.items()}
        self.columns: list[_Routes] = sorted(dict.fromkeys(self.by_contacted.values()), key=_is_steady)
        # Pairs of a compartment and a transition, or -1.
        self.channels = sorted([*((i, row) for row, i in enumerate(self.sources)), *((i, -1) for i in found)])
        self.depth = len(self.channels).bit_length()

    def starts(self) -> IntArray:
        """Over (column, source), and one more: the first route."""
        cells = [
            column * (self.count + 1) + self.sources[transition]
            for column, routes in enumerate(self.columns)
            for transition, _ in routes
        ]
        return np.searchsorted(cells, np.arange(len(self.columns) * (self.count + 1) + 1))

    def define(self, module: Module) -> None:
        layout, locate = self.layout, locator(self.layout)
        routes = [route for column in self.columns for route in column]
        parts = dict.fromkeys([*self.spontaneous, *(part for _, part in routes)])
        multipliers = sorted(parts, key=lambda part: "state" not in part.kinds)
        varying = sum("state" in part.kinds for part in multipliers)
        module.constant("MULTIPLIERS", len(multipliers))
        module.constant("VARYING_MULTIPLIERS", varying)
        self._define_tables(module, routes, {part: index for index, part in enumerate(multipliers)})

        arguments = "ptr %x, ptr %c, ptr %tables, double %t"
        define_cases(module, "one_multiplier", arguments, locate, [[(RESULT, x)] for x in multipliers])
        define_cases(module, "one_hazard", POINT, locate, [[(RESULT, x)] for x in layout.rates])
        ends: list[Statement] = [
            [(("low", k), low), (("high", k), high)]
            for k, (low, high) in enumerate(bounds(multipliers, layout.ranges))
        ]
        for name, arguments, statements in (
            ("varying_multipliers", "ptr %low, ptr %high", ends[:varying]),
            ("steady_multipliers", "ptr %low, ptr %high", ends[varying:]),
            ("hazards", "ptr %above, ptr %out", into("out", _largest_hazards(layout))),
        ):
            function = module.define("void", f"bound_{name}", f"ptr %x, ptr %c, {arguments}")
            assign(function, locate, statements)
            function.finish()

    def _define_tables(
        self, module: Module, routes: Sequence[tuple[int, Expr]], place: dict[Expr, int]
    ) -> None:
        structure, everyone = self.structure, range(self.count + 1)
        read = set(leaves(self.layout.rates, "state"))
        exposed = {self.sources[transition] for transition, _ in routes}
        varying = {i for i, part in zip(self.sources, self.spontaneous, strict=True) if "state" in part.kinds}
        varying |= {i for i, column in self.by_contacted.items() if not _is_steady(column)}
        terms = {compartment: term for term, compartment in enumerate(structure.contacts)}
        columns = {column: index for index, column in enumerate(self.columns)}
        module.constant("COLUMNS", len(columns))
        module.constant("VARYING_COLUMNS", sum(not _is_steady(column) for column in columns))
        module.constant("VARYING_COMPARTMENTS", len(varying))
        module.constant("CHANNELS", len(self.channels))
        module.constant("DEPTH", self.depth)
        module.constant("READS_TOTALS", bool(read))
        owners, transitions = zip(*self.channels, strict=True)
        gains = zip(structure.changes, self.sources, strict=True)
        for name, values in {
            "source_of": self.sources,
            "target_of": [
                next((i for i in row if row[i] > 0), self.count if row else source) for row, source in gains
            ],
            "spontaneous_part": [place[part] for part in self.spontaneous],
            "changes_hazards": [int(not read.isdisjoint(change)) for change in self.layout.changes],
            "first_channel": np.searchsorted(owners, range(self.count + 2)).tolist(),
            "channel_compartment": owners,
            "channel_transition": transitions,
            "is_exposed": [int(i in exposed) for i in everyone],
            "term_of": [terms.get(i, len(terms)) for i in everyone],
            "column_of": [columns.get(self.by_contacted.get(i, ()), len(columns)) for i in everyone],
            "column_start": np.cumsum([0, *map(len, columns)]).tolist(),
            "route_transition": [transition for transition, _ in routes],
            "route_multiplier": [place[part] for _, part in routes],
            "varying_first": sorted(range(self.count), key=lambda i: i not in varying),
            "rank_of": np.argsort([*by_labels(structure), self.count]).tolist(),
        }.items():
            module.lookup(name, values)


def _is_steady(routes: _Routes) -> bool:
    return not any("state" in part.kinds for _, part in routes)


def _largest_hazards(layout: Layout) -> list[Expr]:
    """A link leads to one compartment only, so a sum of contact terms is bounded by its extreme multiples."""

    def is_sum(node: Expr) -> bool:
        return "contact" not in node.kinds or is_affine(node, "contact")

    sums = {}
    for node in walk(layout.rates, is_sum):
        if "contact" in node.kinds and is_sum(node):
            offset, slopes = affine_parts(node, "contact")
            least, most = (
                reduce(partial(apply, end), dict.fromkeys(slopes.values()), ZERO) for end in ("min", "max")
            )
            sums[node] = offset + least * contact(0) + most * contact(0)
    ranges = layout.ranges | {contact(0): (ZERO, Expr("above", value=0))}
    return [apply("max", high, -low) for low, high in bounds(substitute(layout.rates, sums), ranges)]
