"""The exact engine for a metapopulation."""

from stochepi.compiler.codegen.layout import Layout
from stochepi.compiler.native.ir import Module
from stochepi.compiler.native.structs import BRANCHING, Fields
from stochepi.engines.contact_bounds.engine import ContactBoundsEngine
from stochepi.engines.contact_bounds.functions import define_contact_functions
from stochepi.engines.metapopulation.job import MetapopulationJob


class MetapopulationEngine(ContactBoundsEngine):
    kernel_module = "stochepi.engines.metapopulation.kernel"
    job = MetapopulationJob
    is_leaping = False

    def define_more(self, module: Module, layout: Layout) -> None:
        super().define_more(module, layout)
        module.constant("LEAPING", self.is_leaping)
        define_contact_functions(module, layout, layout.rates)

    def problem_fields(self, layout: Layout) -> Fields:
        fields = super().problem_fields(layout)
        first_leaf, leaves = 0, BRANCHING
        while leaves < self.problem.nodes:
            first_leaf, leaves = first_leaf + leaves, leaves * BRANCHING
        return fields | {
            "margin": 0.02
            if layout.structure.kind == "commuting" and "is_premultiplied" not in fields
            else 0.06,
            "first_leaf": first_leaf,
            **dict.fromkeys(("tree", "tree_sums"), first_leaf + leaves),
            "beneath": len(layout.rates),
            "next_share": 1,
            "next_node": 1,
        }
