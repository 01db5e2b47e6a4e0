"""The arguments of the exact kernel for a metapopulation."""

from stochepi.compiler.native.structs import Floats, Ints
from stochepi.engines.shared.job import NodesJob


class MetapopulationJob(NodesJob):
    """Bounds are stored as all the lower ones for a node, then all the upper ones."""

    margin: float  # the relative half-width of a fluctuation interval
    scale_bounds: Floats
    count_intervals: Floats
    place_bounds: Floats
    prevalence_intervals: Floats
    contact_bounds: Floats
    narrowed: Floats
    pushes_left: Ints  # before the running sums are rebuilt
    beneath: Floats
    first_leaf: int
    next_share: Floats  # the uniform that will choose the next candidate's node
    tree: Floats
    tree_sums: Floats
    exact: Floats  # (node, transition): 1 if fired jump by jump. Read only when leaping
