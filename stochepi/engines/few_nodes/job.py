"""The arguments of the exact kernel for a few nodes."""

from stochepi.compiler.native.structs import Floats, Ints, Labels, Words
from stochepi.engines.metapopulation.job import MetapopulationJob

# The cells of the table, and how many are drawn at once.
CELLS, DRAWS = 4096, 512
# The cells that `fill_cells` writes at once, and the nodes that `multiply_bound` sums for at once.
CELLS_AT_ONCE, NODES_AT_ONCE = 64, 8
# The layout of `packed_counts`, and the most that a count may move in a jump or be given as room.
FIELDS, FIELD_BITS, MOST_ROOM = 4, 16, 8000

# The cells of `plan`.
JUMPS = 0  # how many the next table is meant to last for
CELL_RATE = 1
SURE_CELLS = 2  # those at the table's start, which need no test
PLAIN_CELLS = 3  # those of them, at their start, that change a single node
WATCHES = 4  # 1 if a condition might change while the table holds
PLAN_CELLS = 5


class FewNodesJob(MetapopulationJob):
    """A channel is one transition in one node. The channel after the last is void, and changes nothing."""

    undecided: float  # the undecided candidates that are worth one new table
    fewest_jumps: float  # that repay a table
    plan: Floats
    # Matrices over (target, source), by column: an entry is base + scale * slope.
    height: int  # the padded length of a column
    exposure_base: Floats  # under migration, the share of a node's migrants who go to each other
    exposure_slope: Floats
    presence_base: Floats
    presence_slope: Floats
    onward_shares: Floats  # (node, BRANCHING * blocks): running shares of its migrants, by where they go
    scale_range: Floats
    vectors: Floats  # four, over nodes
    drift: Floats  # (node, state)
    variance: Floats
    below: Floats  # (node, state)
    above: Floats
    least_contact: Floats  # (node, term)
    most_contact: Floats
    least_rates: Floats  # (channel)
    most_rates: Floats
    sure_cells: Ints  # (channel)
    undecided_cells: Ints
    table: Labels  # each cell's channel
    drawn_cells: Labels
    next_draw: Ints
    origin: Floats  # `x` when the table was made
    moved: Words  # (node, word)
    floors: Words
    ceilings: Words
    channel_words: Ints  # (channel, TOUCHED_WORDS)
    channel_changes: Ints
