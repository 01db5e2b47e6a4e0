"""The arguments of each kernel, and the codes that kernels and Python share.

Each class lays out a block for `native.structs.pack`. A kernel cannot assign to a field, so whatever it
changes lives behind a pointer.
"""

from enum import IntEnum

from stochepi.engines.native.structs import Floats, Indices, Ints, Labels, Words

# Children of a node in the tree of rates: two AVX-512 registers.
BRANCHING = 16
# The lanes in the narrow version of the inner loop.
FEW_LANES = 4
# Numbers that the driver remembers for each lane.
LANE_MEMORY = 8
# Windows of time remembered for later runs.
KNOWN_WINDOWS = 4096
# Working space for each reversible pair in each node.
PAIR_CELLS = 10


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


class LaneRow(IntEnum):
    """Rows with a cell for each lane. After the state come the coefficients, then the events' flags."""

    LEFT = 0  # candidates still to come in the span
    BOUND = 1
    FLOOR = 2  # a total rate so far below the bound that a new bound would pay
    STATE = 3


class Clock(IntEnum):
    NOW = 0
    NEXT_CANDIDATE = 1  # NaN if not yet drawn
    WINDOW_END = 2


class Plan(IntEnum):
    """How many of each a leap has."""

    LEAPING = 0
    EXACT = 1
    FAST_PAIRS = 2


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
    tables: Floats
    slack: float  # how far, relatively, a smooth coefficient may move within a window
    touched: Ints  # (transition, TOUCHED): the states that it changes, padded
    touched_by: Floats  # and by how much
    event_rules: Ints
    event_places: Ints  # (event, node)
    move_starts: Ints  # each event's first row in `moves`
    moves: Ints  # rows of source and target (-1 for outside), and whether by chance
    amounts: Floats  # of the moves of the event that is firing
    rounding: Floats  # for each event: how far its settings have asked counts to change, and how far they did
    is_case: Floats  # the infected hosts
    seeded_input: int  # the place among the inputs of the cases that events have brought, or -1
    # For each event: where its rows start in `event_rows`, how many, and where its columns start.
    event_tables: Ints
    event_rows: Floats  # rows of time, node (-1 for all) and each column
    column_inputs: Ints  # each column's place among the inputs, or -1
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
    clock: Floats
    rates: Floats  # (node, transition)
    low: Floats
    high: Floats


class LanesJob(Job):
    lanes: Floats
    streams: Words
    lane_memory: Floats
    break_cost: float  # in candidates; it sets how much headroom above the total rate is worth having


class NodesJob(Job):
    """Sparse matrices are rows of (index, base, slope), an entry being base + scale * slope."""

    contacted: Ints  # the compartment in each contact term
    is_host: Floats
    migrants: Ints
    largest_scale: float
    # Node to the places where it is exposed, heaviest first; under migration, node to its destinations.
    out_start: Ints
    out_index: Indices
    out_base: Floats
    out_slope: Floats
    # Place to the nodes exposed there.
    in_start: Ints
    in_index: Indices
    in_base: Floats
    in_slope: Floats
    onward: Floats  # under migration, each edge's running share of its node's outflow
    prevalence: Floats  # (place, term)
    contact: Floats  # (node, term)
    place_sizes: Floats  # the people present at each place, where that is constant
    edge_counts: Floats  # (edge, migrating compartment)


class JumpsJob(NodesJob):
    """Bounds are stored as all the lower ones for a node, then all the upper ones."""

    margin: float  # the relative half-width of a fence
    scale_bounds: Floats
    count_fences: Floats
    place_bounds: Floats
    prevalence_fences: Floats
    contact_bounds: Floats
    narrowed: Floats
    pushes_left: Ints  # before the running sums are rebuilt
    beneath: Floats
    first_leaf: int
    next_share: Floats  # the uniform that will choose the next candidate's node
    tree: Floats
    tree_sums: Floats
    exact: Floats  # (node, transition): 1 if fired jump by jump. Read only when leaping


class LeapJob(JumpsJob):
    tolerance: float
    reach: float  # the largest product of a step and a rate per person
    few: float  # a compartment with fewer people than this is simulated exactly
    least_pace: float  # one over the longest step
    is_live: Floats  # whether any rate reads the state
    has_step: Floats  # whether the transition's rate jumps at some count
    pair_count: int
    pairs: Ints  # rows of A, B, the transition from A to B, and the one back
    pair_work: Floats
    plan: Ints
    leaping: Floats  # (node, transition): 1 if it leaps. In a fast pair it is neither leaping nor exact
    level: Floats  # the state, with each member of a fast pair counting as the pair's total
    drift: Floats
    damping: Floats
    marks: Floats
    below: Floats
    above: Floats
    stages: Floats
    trial: Floats
    means: Floats
    probed: Floats
    trial_contact: Floats
    before_leap: Floats  # the state
    before_jumps: Floats


class BinomialJob(NodesJob):
    step: float
    exits_start: Ints  # for each compartment, the transitions that take one person from it and no other
    exits: Ints
    is_exit: Ints
    spared: Floats  # beside `touched`: those that a transition needs but gives back
    midpoint: Floats
    first_rates: Floats
    pool: Floats
    arrivals: Floats


class PeopleJob(Job):
    """People are grouped in buckets of similar strength: the total weight of those exposed to them."""

    people: int
    targets: Ints  # each transition's; COMPARTMENTS stands for leaving the population
    contacted: Ints
    contacts_state: Ints  # (transition, state): whether the hazard has contact with it
    # Person to those exposed to them.
    in_start: Ints
    in_index: Indices
    in_running: Floats  # running sums of weights
    is_unweighted: int
    strength_unit: float
    # Person to those whom they are exposed to.
    out_start: Ints
    out_index: Indices
    out_weight: Floats
    contact_range: Floats  # 0 for each term, then the largest possible contact for each
    buckets: int
    bucket_of: Labels
    bucket_strength: Floats
    named: Labels  # each person's starting compartment, or -1 if left to chance
    status: Labels
    order: Indices
    position: Indices
    borders: Ints  # (bucket, compartment): where that group starts in `order`
    members: Floats
    strengths: Floats  # for each compartment, the sum of its members' bucket strengths
    channel_low: Floats
    channel_high: Floats
    channel_sums: Floats
    is_pulled: Ints
    contact: Floats
    history: Floats  # rows of run, person, state, transition, source, time
    history_room: int


class RungeKuttaJob(Job):
    tolerance: float
    slopes: Floats
    trial: Floats
    solved: Ints
