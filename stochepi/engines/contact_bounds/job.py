"""The arguments of the kernels that keep bounds on contact terms."""

from stochepi.compiler.native.structs import Floats, Indices, Ints
from stochepi.engines.shared.job import NodesJob

LOW, HIGH = 0, 1
# The cells of a row of `families`.
FAMILY_CELLS = 4
PEOPLE, SIZE, LEAST_ROOM, LARGEST_LEAST_ROOM = range(FAMILY_CELLS)


class ContactBoundsJob(NodesJob):
    """What a node *counts* is the people in each term, and then the size of each group.

    Intervals are stored as all the lower ends for a node, then all the upper ones. Rooms are stored over
    (term, node, side), since a change in one term visits many nodes.
    """

    scale_bounds: Floats
    count_intervals: Floats
    loose_counts: Floats  # the wider intervals that light edges carry
    place_intervals: Floats  # on the people present
    place_rooms: Floats  # how far the bounds on that sum may still move, down and up
    is_unsteady: Indices  # whether a place's prevalence is bounded by that of its visitors' homes
    prevalence_intervals: Floats
    loose_prevalences: Floats
    exposure_intervals: Floats  # on the contact terms, before any mixing between labels
    exposure_rooms: Floats
    contact_bounds: Floats
    # What a sum's interval adds on each side, as a share of it.
    place_margin: float
    exposure_margin: float
    family_of: Indices  # terms that count the same compartment, whatever its labels, are one family
    families: Floats
    heaviest_weights: Floats  # of each node's edges
    pushes_left: Ints  # before the running sums are made afresh
    out_of_room: Indices  # a list of places, and one of nodes
    is_disturbed: Indices
    disturbed: Indices  # how many nodes' exposure intervals have moved, and then which
    terms_read_start: Indices
    terms_read: Indices  # by each transition
    narrowed_present: Floats
    narrowed_exposure: Floats
    narrowed: Floats
    narrowed_rate: Floats
