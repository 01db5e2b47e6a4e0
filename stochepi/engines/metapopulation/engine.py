"""The exact engine for a metapopulation."""

from stochepi.compiler.codegen.layout import Layout
from stochepi.compiler.native.ir import Module
from stochepi.compiler.native.structs import BRANCHING, Fields
from stochepi.engines.metapopulation.job import MetapopulationJob
from stochepi.engines.shared.node_engine import NodesEngine


class MetapopulationEngine(NodesEngine):
    kernel_module = "stochepi.engines.metapopulation.kernel"
    job = MetapopulationJob
    is_leaping = False

    def define_more(self, module: Module, layout: Layout) -> None:
        super().define_more(module, layout)
        module.constant("LEAPING", self.is_leaping)

    def problem_fields(self, layout: Layout) -> Fields:
        if layout.mixing.blocks:
            raise NotImplementedError("The bounds on contact terms take no mixing matrix.")
        fields = super().problem_fields(layout)
        nodes, terms = self.problem.nodes, len(layout.structure.contacts)
        first_leaf, leaves = 0, BRANCHING
        while leaves < nodes:
            first_leaf, leaves = first_leaf + leaves, leaves * BRANCHING
        return fields | {
            "margin": 0.02
            if layout.structure.kind == "commuting" and "is_premultiplied" not in fields
            else 0.06,
            "first_leaf": first_leaf,
            **dict.fromkeys(("tree", "tree_sums"), first_leaf + leaves),
            **dict.fromkeys(("count_intervals", "place_bounds"), 2 * nodes * (terms + 1)),
            **dict.fromkeys(("prevalence_intervals", "contact_bounds"), 2 * nodes * terms),
            "narrowed": 2 * terms,
            "beneath": len(layout.rates),
            "scale_bounds": 2,
            "pushes_left": 1,
            "next_share": 1,
            "next_node": 1,
        }
