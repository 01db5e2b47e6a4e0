"""The exact engine for one well-mixed population."""

from stochepi.engines.codegen.lanes import define_lanes, lane_count
from stochepi.engines.codegen.program import Program
from stochepi.engines.compiled import CompiledEngine, Fields
from stochepi.engines.jobs import LaneRow, LanesJob
from stochepi.engines.native.assembly import Module


class DirectEngine(CompiledEngine):
    kernel_module = "direct"
    job = LanesJob

    def define_more(self, module: Module, program: Program) -> None:
        define_lanes(module, program)

    def problem_fields(self, program: Program) -> Fields:
        lanes, events = lane_count(program), len(program.structure.events)
        return super().problem_fields(program) | {
            "lanes": lanes * (LaneRow.STATE + program.states + events + len(program.places)),
            "streams": 4 * lanes,
            "c": lanes * len(program.places),
            "flags": lanes * 2 * events,
            **dict.fromkeys(("cursor", "lane_run", "lane_output", "lane_window_end"), lanes),
        }
