"""The arguments of the exact kernel for large models."""

from stochepi.compiler.native.structs import Floats, Indices, Words
from stochepi.engines.contact_bounds.job import ContactBoundsJob

# The children of a block of the sum tree: four AVX2 registers.
CHILDREN = 32
# The tree's total stays below this, so that nothing overflows.
MOST_UNITS = 2**30
# Random numbers are drawn for this many candidates at a time, from this many streams.
BLOCK, STREAMS = 128, 8

# The cells of `counters`.
COUNTERS = 6
USED, QUEUE_START, QUEUE_END, ARRIVED_IN, TOTAL, MAY_HAVE_CHANGED = range(COUNTERS)
# The cells of `own`.
ROW, DOUBTS = range(2)
# The cells of `units`: the rate that one unit of the tree stands for, and its inverse.
QUANTUM, PER_RATE = range(2)


class LargeModelJob(ContactBoundsJob):
    """`graph` explains the quantities. `x` holds the states and then the other counts.

    A pair of arrays NAME_start and NAME gives a list for each quantity, as in a sparse matrix. With several
    nodes the job has a copy for each row of `x`, which points to that row's counts, coefficients and bounds.
    """

    own: Indices

    inputs_start: Indices
    input_quantities: Indices  # what it is computed from. The first of these are the terms of the sums
    formulas_start: Indices
    formulas: Indices  # the formulas that read it
    sums_start: Indices
    sums: Indices  # the sums that read it
    sum_terms: Indices  # and its place among `input_quantities` in each
    users_start: Indices
    users: Indices  # the transitions whose count or hazard it is
    widths: Floats  # half of each count's interval, over its square root; infinite if nothing reads it
    is_condition: Indices
    hazard_of: Indices  # each transition's quantity
    cells: Indices  # for each transition: its count, then the first CHANGED counts that it changes
    cell_changes: Floats
    more_start: Indices
    more_cells: Indices  # the rest of those
    more_changes: Floats
    term_weights: Floats  # in the order of `input_quantities`
    sum_weights: Floats  # in the order of `sums`
    below: Floats  # each quantity's bounds
    above: Floats
    limits: Floats  # (count, 2): it is looked at again when it leaves these
    rooms: Floats  # (quantity, 2): how far the bounds of a sum's terms may still move, down and up
    peaks: Floats  # the largest that a sum has been since it was last added up
    is_pinned: Indices
    is_queued: Indices
    queue: Indices  # a ring of the quantities whose inputs' bounds have changed
    is_doubted: Indices
    doubts: Indices  # transitions, numbered after the quantities, and conditions
    hazards: Floats  # (transition, 2): bounds on the rate for each of its count
    ceilings: Floats  # each transition's bound
    tree: Indices
    levels: int
    first_leaf: int
    # The tree's total is kept above the first of these, and is the second when a unit has just been chosen.
    least_units: int
    usual_units: float
    leaves: Indices  # each ceiling in whole units
    units: Floats
    pair: Floats  # for a generated function's two results
    height: Floats  # of the last candidate
    counters: Indices
    streams: Words
    shares: Floats  # uniform
    waits: Floats  # exponential
