"""The engine for adaptive tau-leaping."""

import math

import numpy as np

from stochepi.compiler.codegen import stoichiometry
from stochepi.compiler.codegen.curvature import define_bends
from stochepi.compiler.codegen.layout import Layout
from stochepi.compiler.native.ir import Module
from stochepi.compiler.native.structs import Fields
from stochepi.engines.metapopulation.engine import MetapopulationEngine
from stochepi.engines.tau_leap.job import PAIR_CELLS, PLAN_CELLS, TauLeapJob
from stochepi.engines.tau_leap.linear_transitions import LinearTransitions
from stochepi.errors import StochepiError
from stochepi.expressions.algebra import is_affine
from stochepi.problem import Problem, Structure

DEFAULT_TOLERANCE, _LARGEST_TOLERANCE = 0.01, 0.1


def _linear_transitions(layout: Layout) -> LinearTransitions | None:
    """Without strata, small counts are few enough for exact jumps."""
    structure = layout.structure
    if structure.model._strata and "linear transitions" not in structure.compiled:
        structure.compiled["linear transitions"] = LinearTransitions(layout)
    found = structure.compiled.get("linear transitions")
    return found if isinstance(found, LinearTransitions) else None


def _first_siblings(structure: Structure) -> list[int]:
    cells, firsts = structure.resolution.expansion.transitions, dict[str, int]()
    declared = (cells[name].name if name in cells else name for name in structure.transitions)
    return [firsts.setdefault(name, row) for row, name in enumerate(declared)]


class TauLeapEngine(MetapopulationEngine):
    kernel_module = "stochepi.engines.tau_leap.kernel"
    job = TauLeapJob
    is_leaping = True

    def __init__(self, problem: Problem, tolerance: float) -> None:
        super().__init__(problem)
        if tolerance > _LARGEST_TOLERANCE:
            raise StochepiError(f"tolerance must be at most {_LARGEST_TOLERANCE}, not {tolerance:g}.")
        self.tolerance = tolerance

    def define_more(self, module: Module, layout: Layout) -> None:
        super().define_more(module, layout)
        module.constant("AFFINE_IN_CONTACTS", all(is_affine(rate, "contact") for rate in layout.rates))
        linear = _linear_transitions(layout)
        module.constant("BINOMIAL_LEAPS", linear is not None)
        module.constant("ALL_LINEAR", linear is not None and bool(linear.is_linear.all()))
        module.constant("FEEDS_BACK", linear is not None and linear.feeds_back)
        module.constant("GENERATIONS", linear is not None and linear.has_generations)
        module.lookup("first_sibling", _first_siblings(layout.structure))
        if linear:
            stoichiometry.define_inflows(module, layout)
        stoichiometry.define_stoichiometry(module, layout)
        stoichiometry.define_damping(module, layout)
        stoichiometry.define_firings_left(module, layout)
        define_bends(module, layout)
        stoichiometry.define_curvature(module, layout)

    def structural_fields(self, layout: Layout) -> Fields:
        own: Fields = {
            "is_live": stoichiometry.live_states(layout) * 1.0,
            "has_step": stoichiometry.stepped_rates(layout) * 1.0,
            "pairs": np.array(stoichiometry.reversible_pairs(layout), np.int64),
        }
        return super().structural_fields(layout) | own

    def problem_fields(self, layout: Layout) -> Fields:
        nodes, span = self.problem.nodes, float(self.problem.times[-1] - self.problem.start)
        rates, states = nodes * len(layout.rates), (nodes + 1) * layout.states
        few, fields = max(0.3 / self.tolerance, 10.0), super().problem_fields(layout)
        if linear := _linear_transitions(layout):
            fields |= linear.fields(few) | {"chances": rates, "is_near": nodes}
            fields |= dict.fromkeys(("arrivals", "remaining", "leaving", "offered"), states)
        return fields | {
            "tolerance": self.tolerance,
            # The errors are of second order in the step, and of first order in 1 / count.
            "reach": 4 * math.sqrt(self.tolerance),
            "few": few,
            # Even where nothing turns over, one count's noise takes several steps to pass into another's.
            "least_pace": 1 / math.sqrt(self.tolerance) / max(span, 1e-300),
            "plan": PLAN_CELLS,
            "trial_contact": len(layout.structure.contacts),
            **dict.fromkeys(("expected_moves", "first_contact"), nodes * len(layout.structure.contacts)),
            "pair_work": nodes * len(stoichiometry.reversible_pairs(layout)) * PAIR_CELLS,
            "stages": 4 * rates,
            **dict.fromkeys(("exact", "leaping", "means", "probed"), rates),
            **dict.fromkeys(("level", "drift", "damping", "trial", "marks", "below", "above"), states),
            **dict.fromkeys(("before_leap", "before_jumps"), states),
        }
