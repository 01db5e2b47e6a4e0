"""The exact engine for one well-mixed population."""

import math

from stochepi.engines.codegen.lanes import define_lanes, lane_count
from stochepi.engines.codegen.program import Program
from stochepi.engines.compiled import CompiledEngine, Fields
from stochepi.engines.jobs import LANE_MEMORY, LaneRow, LanesJob
from stochepi.engines.native.assembly import Module


class LanesEngine(CompiledEngine):
    kernel_module = "well_mixed"
    job = LanesJob

    def define_more(self, module: Module, program: Program) -> None:
        define_lanes(module, program)

    def problem_fields(self, program: Program) -> Fields:
        lanes, events = lane_count(program), len(program.structure.events)
        fields = super().problem_fields(program) | {
            "lanes": lanes * (LaneRow.STATE + program.states + len(program.places) + 2 * events),
            "streams": 4 * lanes,
            "lane_memory": LANE_MEMORY * lanes,
            "break_cost": max(240 / len(program.rates), 10.0),
        }
        if program.smooth:
            # Narrow windows cost a break each, and wide ones a break for each undecided candidate.
            fields["slack"] = min(max(2 / math.sqrt(1 + self.problem.amounts.sizes.sum()), 0.002), self.slack)
        return fields
