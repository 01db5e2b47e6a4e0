"""The arguments of the exact kernel for a metapopulation."""

from stochepi.compiler.native.structs import Floats, Ints
from stochepi.engines.contact_bounds.job import ContactBoundsJob


class MetapopulationJob(ContactBoundsJob):
    margin: float  # the relative half-width of a fluctuation interval
    beneath: Floats
    first_leaf: int
    next_share: Floats  # the uniform that will choose the next candidate's node
    next_node: Ints  # its choice, or -1 if the tree has changed since
    tree: Floats
    tree_sums: Floats
    # Read only when leaping.
    exact: Floats  # (node, transition): 1 if fired jump by jump
    expected_moves: Floats  # (node, term): how far a step's jumps may well move the count
