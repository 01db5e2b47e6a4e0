"""The arguments that every kernel has, and the codes that kernels and Python share.

Each class lays out a block for `native.structs.pack`. A kernel cannot assign to a field, so whatever it
changes lives behind a pointer.
"""

from enum import IntEnum

from stochepi.compiler.native.structs import Floats, Indices, Ints, Words

# Windows of time remembered for later runs.
KNOWN_WINDOWS = 4096
# How many variates `array_samplers` finishes before it starts on the next, and the space that it needs.
DRAW_BLOCK = 1024
SAMPLER_SPACE = {
    "undecided": DRAW_BLOCK + 8,
    "undecided_labels": DRAW_BLOCK,
    "undecided_values": 5 * DRAW_BLOCK,
    "first_uniforms": 2 * DRAW_BLOCK,
}


class Fault(IntEnum):
    INVALID_RATE = 1
    UNBOUNDED_RATE = 2
    INVALID_SETTING = 3
    ENDLESS_EVENTS = 4
    INVALID_SCALE = 5
    UNRESOLVED_SWITCH = 6
    RUNAWAY = 7
    INVALID_MOVE = 8
    INVALID_WEIGHT = 9
    INVALID_NOISE = 10
    INVALID_LAYER_SCALE = 11


class EventRule(IntEnum):
    """Bits that describe an event."""

    STOPS = 1
    ONCE = 2
    BY_NODE = 4
    AT_START = 8
    SETS_PARAMETERS = 16
    SETS_COMPARTMENTS = 32
    EVERYWHERE = 64
    HAS_TABLE = 128


# The cells of `clock`.
NOW = 0
NEXT_CANDIDATE = 1  # NaN if not yet drawn
WINDOW_END = 2
STOPPED = 3  # 1 if the run that has just been resumed had been stopped by an event
CLOCK_CELLS = 4


class Job:
    """What every kernel needs. With several nodes, `x` and `c` have a last row for the whole population."""

    first_run: int
    runs: int
    key: Words  # the seed, as four words
    control: Ints  # whether cancelled; runs finished
    start: float
    times: Floats
    outputs: int
    columns: Ints  # the address of each recorded array
    node_count: int
    initial: Floats  # (run, node, compartment)
    sizes: Floats  # (run, node)
    starts_differ: int  # 0 if those two have a single run
    inputs: Floats  # (node, input)
    size_input: int  # the place of N0 among the inputs, or -1
    drawn: int
    drawn_inputs: Ints
    draws: Floats  # (drawn parameter, run)
    # Each run's state is saved at its end, and with `resumes` it is read from there at its start.
    resumes: int
    saved_x: Floats  # (run, node, state)
    saved: int
    saved_slots: Ints  # among the inputs
    saved_inputs: Floats  # (run, row, saved)
    saved_flags: Floats
    saved_stopped: Ints
    tables: Floats
    slack: float  # how far, relatively, a smooth coefficient may move within a window
    touched: Ints  # (transition, TOUCHED): the states that it changes, padded
    touched_by: Floats  # and by how much
    event_rules: Ints
    event_places: Ints  # (event, node)
    move_starts: Ints  # each event's first row in `moves`
    moves: Ints  # rows of source and target (-1 for outside), whether by chance, and parts
    amounts: Floats  # of the moves of the event that is firing
    rounding: Floats  # for each event: how far its settings have asked counts to change, and how far they did
    is_case: Floats  # the infected hosts
    seeded_input: int  # the place among the inputs of the cases that events have brought, or -1
    # For each event: where its rows start in `event_rows`, how many, and where its columns start.
    event_tables: Ints
    event_rows: Floats  # rows of time, node (-1 for all) and each column
    column_inputs: Ints  # each column's place among the inputs, or -1
    dates: Floats  # (run, DATES), or one row for all runs
    date_events: Ints  # the event to test at each, or -1
    tested: Ints
    event_log: Floats  # rows of run, event, node, time
    event_room: int
    logged: Ints  # rows that the event log and the history need; those beyond their room are only counted
    fault: Floats  # the fault, an index, node, time, value, then the state
    known_ends: Floats
    known_coefficients: Floats
    known_count: Ints
    slivers: Ints  # how many windows in a row have been too short for the run ever to end
    x: Floats  # (node, state)
    c: Floats  # (node, coefficient)
    flags: Floats  # (node, event): each condition as last seen; then if `once` is spent, or the rows done
    cursor: Ints  # the window that the run is in, or -1 once it has left the shared sequence
    stream: Words
    label_key: int  # with a draw's label, it makes the counter of `array_samplers`
    next_label: Ints
    undecided: Indices
    undecided_labels: Ints
    undecided_values: Floats
    first_uniforms: Floats
    clock: Floats
    rates: Floats  # (node, transition)
    low: Floats
    high: Floats


class NodesJob(Job):
    """Sparse matrices are rows of (index, base, slope), an entry being base + scale * slope."""

    migrants: Ints
    largest_scale: float
    # Node to the places where it is exposed, heaviest first; under migration, node to its destinations.
    out_start: Ints
    out_index: Indices
    out_base: Floats
    out_slope: Floats
    light_weight: float  # the edges that are lighter than this are many, and add up to little
    # Place to the nodes exposed there.
    in_start: Ints
    in_index: Indices
    in_base: Floats
    in_slope: Floats
    onward: Floats  # under migration, each edge's running share of its node's outflow
    prevalence: Floats  # (place, term)
    contact: Floats  # (run in the batch, node, term)
    contact_time: Floats
    place_sizes: Floats  # the people present at each place, where that is constant and there are no blocks
    group_sizes: Floats  # at one place
    edge_counts: Floats  # (edge, migrating compartment)
    # Dense coupling. Under a scale that varies, the matrices hold the slopes off the diagonal.
    stride: int  # the padded length of a vector over nodes, or 0 if the coupling is sparse
    is_premultiplied: int  # whether `exposure` and the edges hold both stages and the division between them
    backwards: Ints
    picked: Ints
    exposure: Floats
    presence: Floats
    own_base: Floats  # the diagonal
    own_slope: Floats
    scales: Floats  # (run in the batch)
    factors: Floats  # (vector, node)
    products: Floats
    # Mixing between labels.
    layer_matrices: Floats
    layer_scales: Floats
    by_layer: Floats  # (layer, label)
    every_label: Ints
