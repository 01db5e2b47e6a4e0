"""The exact engine for a large model on a metapopulation."""

from stochepi.compiler.codegen.layout import Layout
from stochepi.compiler.native.ir import Module
from stochepi.compiler.native.structs import Fields, PerCopy
from stochepi.engines.contact_bounds.engine import ContactBoundsEngine
from stochepi.engines.contact_bounds.functions import define_contact_functions
from stochepi.engines.large_model.engine import LargeModelEngine, graph_of, row_cells
from stochepi.problem import Problem

# From the first number of transitions a jump is quicker here. Compiling is not, until about the second.
_FEWEST_WITH_STRATA, _FEWEST_WITHOUT = 6, 40
# The tree's whole numbers cannot tell more apart.
_MOST_LEAVES = 2**23


class LargeNodesEngine(LargeModelEngine, ContactBoundsEngine):
    kernel_module = "stochepi.engines.large_nodes.kernel"

    @staticmethod
    def suits(problem: Problem) -> bool:
        fewest = _FEWEST_WITH_STRATA if problem.model._strata else _FEWEST_WITHOUT
        return fewest <= len(problem.structure.transitions) <= _MOST_LEAVES / problem.nodes

    def make_layout(self) -> Layout:
        layout = super().make_layout()
        # A row of the state has room for the graph's other counts.
        layout.states = graph_of(layout).counts
        return layout

    def define_more(self, module: Module, layout: Layout) -> None:
        super().define_more(module, layout)
        define_contact_functions(module, layout, graph_of(layout).rates)

    def problem_fields(self, layout: Layout) -> Fields:
        rows = {name: PerCopy(cells, self.problem.scopes) for name, cells in row_cells(layout).items()}
        return super().problem_fields(layout) | rows
