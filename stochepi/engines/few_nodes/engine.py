"""The exact engine for a few large nodes, such as age groups or regions."""

import numpy as np

from stochepi.arrays import FloatArray
from stochepi.compiler.codegen.layout import Layout
from stochepi.compiler.codegen.stoichiometry import define_stoichiometry
from stochepi.compiler.native.ir import Module
from stochepi.compiler.native.structs import BRANCHING, Fields
from stochepi.engines.few_nodes.functions import (
    define_table_functions,
    is_premultiplied,
    packed_changes,
    words_in_node,
)
from stochepi.engines.few_nodes.job import (
    CELLS,
    CELLS_AT_ONCE,
    DRAWS,
    MOST_ROOM,
    NODES_AT_ONCE,
    PLAN_CELLS,
    FewNodesJob,
)
from stochepi.engines.metapopulation.engine import MetapopulationEngine
from stochepi.engines.shared.dense_product import rounded_up
from stochepi.engines.shared.node_engine import at_scale, cached_by_population, divide_columns, premultiplied
from stochepi.populations import Metapopulation
from stochepi.problem import Problem
from stochepi.problem.structure import SCALE

# Beyond these, making a table takes too long, or too many of its cells go to rounding.
_MOST_NODES, _MOST_CHANNELS = 64, CELLS // 4
# In smaller nodes few tables would repay their cost.
_LEAST_MEAN_SIZE = 600


class FewNodesEngine(MetapopulationEngine):
    kernel_module = "stochepi.engines.few_nodes.kernel"
    job = FewNodesJob

    @staticmethod
    def suits(problem: Problem) -> bool:
        return (
            isinstance(problem.population, Metapopulation)
            and not problem.structure.mixing.blocks
            and problem.nodes <= _MOST_NODES
            and 0 < problem.nodes * len(problem.structure.transitions) <= _MOST_CHANNELS
            and np.abs(problem.structure.change).max() <= MOST_ROOM
            and problem.population.sizes.mean() >= _LEAST_MEAN_SIZE
        )

    def define_more(self, module: Module, layout: Layout) -> None:
        super().define_more(module, layout)
        define_stoichiometry(module, layout)
        define_table_functions(module, layout)

    def problem_fields(self, layout: Layout) -> Fields:
        population, fields = self.problem.population, super().problem_fields(layout)
        assert isinstance(population, Metapopulation)
        is_fixed = layout.structure.coupled and not layout.is_scaled
        scale = float(self.problem.values[SCALE]) if is_fixed else None
        if layout.smooth:
            # Narrow windows cost a table each, and wide ones leave more candidates undecided.
            fields["slack"] = min(max(5 / np.sqrt(1 + population.sizes.sum()), 0.002), self.slack)
        return fields | _table_fields(population, layout, scale)


@cached_by_population
def _table_fields(population: Metapopulation, layout: Layout, scale: float | None) -> Fields:
    """`scale` is that of contact or commuting, if it is fixed."""
    nodes = len(population)
    channels, height = nodes * len(layout.rates), rounded_up(nodes, NODES_AT_ONCE)
    words, changes = packed_changes(layout)
    words = np.arange(nodes + 1)[:, None, None] * words_in_node(layout) + words
    changes = np.tile(changes, (nodes + 1, 1))
    changes[channels:] = 0
    # Of making a table, in channels.
    cost = channels + 20
    fields: Fields = {
        "undecided": 0.6 * cost,
        "fewest_jumps": 0.5 * cost,
        "plan": PLAN_CELLS,
        "height": height,
        "scale_range": 2,
        "vectors": 4 * height,
        **dict.fromkeys(("drift", "variance", "below", "above", "origin"), (nodes + 1) * layout.states),
        **dict.fromkeys(("least_contact", "most_contact"), nodes * len(layout.structure.contacts)),
        **dict.fromkeys(("least_rates", "most_rates", "sure_cells", "undecided_cells"), channels),
        "table": CELLS + CELLS_AT_ONCE,
        "drawn_cells": DRAWS,
        "next_draw": 1,
        **dict.fromkeys(("moved", "floors", "ceilings"), (nodes + 1) * words_in_node(layout)),
        "channel_words": words,
        "channel_changes": changes,
    }
    if layout.structure.migrants:
        fields["onward_shares"] = _onward(population)
    for name, matrix in _matrices(population, layout, scale).items():
        fields[name] = np.pad(matrix.T, ((0, 0), (0, height - nodes)))
    return fields


def _matrices(population: Metapopulation, layout: Layout, scale: float | None) -> dict[str, FloatArray]:
    if not layout.structure.coupled:
        return {"exposure_base": divide_columns(population._links.T, population._outflow)}
    (base, slope), place_sizes = population._mixing[0], population.sizes
    if scale is not None:
        base, place_sizes = at_scale(population, scale)
    if not is_premultiplied(layout):
        matrices = {
            "exposure_base": base,
            "exposure_slope": slope,
            "presence_base": base.T,
            "presence_slope": slope.T,
        }
        return {name: matrix.toarray() for name, matrix in matrices.items()}
    if layout.structure.kind == "commuting":
        return {"exposure_base": premultiplied(base, place_sizes, is_commuting=True)}
    return {
        "exposure_base": divide_columns(base, place_sizes),
        "exposure_slope": divide_columns(slope, place_sizes),
    }


def _onward(population: Metapopulation) -> FloatArray:
    """The last node that migrants can reach has exactly 1, which no uniform exceeds."""
    running = np.pad(population._links.toarray(), ((0, 0), (0, -len(population) % BRANCHING))).cumsum(axis=1)
    whole = running[:, -1:]
    return np.asarray(np.divide(running, whole, out=np.ones_like(running), where=whole > 0))
