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
    next_node: Ints  # its choice, or -1 if the tree has changed since
    tree: Floats
    tree_sums: Floats
    # Read only when leaping.
    exact: Floats  # (node, transition): 1 if fired jump by jump
    expected_moves: Floats  # (node, term): how far a step's jumps may well move the count
