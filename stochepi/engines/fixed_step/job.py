"""The arguments of the fixed-step kernel."""

from stochepi.compiler.native.structs import Floats, Ints
from stochepi.engines.shared.job import NodesJob


class FixedStepJob(NodesJob):
    step: float
    exits_start: Ints  # for each compartment, the transitions that take one person from it and no other
    exits: Ints
    is_exit: Ints
    given_back: Floats  # beside `touched`: those that a transition needs but gives back
    midpoint: Floats
    first_rates: Floats
    pool: Floats
    arrivals: Floats
