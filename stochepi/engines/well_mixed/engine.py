"""The exact engine for one well-mixed population."""

import math

from stochepi.compiler.codegen.layout import Layout
from stochepi.compiler.native.ir import Module
from stochepi.compiler.native.structs import Fields
from stochepi.engines.shared.compiled import CompiledEngine
from stochepi.engines.well_mixed.job import LANE_MEMORY, LaneRow, WellMixedJob
from stochepi.engines.well_mixed.lanes import define_lanes, lane_count


class WellMixedEngine(CompiledEngine):
    kernel_module = "stochepi.engines.well_mixed.kernel"
    job = WellMixedJob

    def define_more(self, module: Module, layout: Layout) -> None:
        define_lanes(module, layout)

    def problem_fields(self, layout: Layout) -> Fields:
        lanes, events = lane_count(layout), len(layout.structure.events)
        fields = super().problem_fields(layout) | {
            "lanes": lanes * (LaneRow.STATE + layout.states + len(layout.slots) + 2 * events),
            "streams": 4 * lanes,
            "lane_memory": LANE_MEMORY * lanes,
            "break_cost": max(240 / len(layout.rates), 10.0),
        }
        if layout.smooth:
            # Narrow windows cost a break each, and wide ones a break for each undecided candidate.
            fields["slack"] = min(
                max(2 / math.sqrt(1 + self.problem.ode_start.sizes[0, 0]), 0.002), self.slack
            )
        return fields
