"""The arguments of the Runge-Kutta kernel, and the codes that it shares with Python.

Every value of a model is in a *register*, with a cell for each node. The amounts come first, over (state,
node). Wherever a field names a register or a list of them, it holds the indices of cells.
"""

from enum import IntEnum

from stochepi.compiler.native.structs import Floats, Ints
from stochepi.expressions.operations import OPERATIONS

# Beside the language's: a matrix times the nodes, their sum, a table's row and cell, and an assignment.
OPS = (*OPERATIONS, "mix", "total", "row", "cell", "store")
# The amounts are padded to a multiple of this.
LANES = 4
STAGES = 16
# The terms of a step's polynomial, after the amounts at its start.
TERMS = 7
# A step is searched for crossings in this many parts.
PARTS = 8
# What precedes the parameters and the polynomial in a kept step: its start, end, full length and stretch.
STEP_HEAD = 4


class Tape(IntEnum):
    """The tapes that every model has. Those of its events follow."""

    HELD = 0  # what the rates read that holds still over a stretch
    RATES = 1
    OUTPUTS = 2
    MARGINS = 3
    FORCINGS = 4
    STEADY = 5
    LEVELS = 6
    QUANTITIES = 7


class EventCell(IntEnum):
    """The columns of `events`."""

    TEST = 0  # the tape of its condition
    HOLDS = 1
    EFFECT = 2  # the tape that carries it out where `acting` is set
    VALID = 3
    ONCE = 4
    STOPS = 5
    BY_NODE = 6
    FIRST_COLUMN = 7
    COLUMNS = 8
    INSTANT = 9  # not 0 if the condition had another value for an instant since its last test


class ModelJob:
    """What depends only on the structure and the number of nodes."""

    nodes: int
    size: int  # of the amounts
    padded: int
    # Registers.
    time_cells: int
    epoch_cells: int
    until_cells: int  # the end of the time over which forcings are bounded
    acting: int
    steady: int  # 1 if no switch that is searched for changes from the epoch to the time; -1 if none is
    size_cells: int
    # The inputs follow one another from here, and those that events may set come first.
    first_input: int
    input_count: int
    settable: int

    tapes: Ints  # the first group of each, and the end
    groups: Ints  # for each: its operation, first result, number of results and first operand
    operands: Ints
    # The derivative, as a compressed sparse row matrix times the registers.
    flow_rows: Ints
    flow_cells: Ints
    flow_weights: Floats

    recorded: int
    recorded_cells: Ints
    marked: int
    marked_cells: Ints  # for each: the running count, and its value at the last output time
    margins: int
    margin_cells: Ints  # for each: the margin, its rounding error and its sign
    forcings: int
    forcing_cells: Ints  # for each: the forcing and its two bounds
    quantities: int
    quantity_cells: Ints  # for each: the quantity, and the levels below and above it
    level_rows: Ints  # the first level of each quantity, and the end
    level_cells: Ints
    level_events: Floats  # whose condition holds each level, or -1
    event_count: int
    events: Ints
    unlevelled: int
    unlevelled_events: Ints  # those that depend on more than levels, and are tested at every stop


class SettingJob:
    """What also depends on the population and on the start."""

    tables: Floats
    matrix_rows: Ints  # the matrices, one below the other, in compressed sparse rows
    matrix_columns: Ints
    matrix_weights: Floats
    dates: Floats  # of the rows of all tables, and then infinity
    row_times: Floats  # when the rows of events' tables fire, and then infinity
    event_rows: Ints  # for each: the event, its node or -1, and the place of its row's values
    row_values: Floats
    places: Ints  # over (event, node)
    first_standing: Ints  # over (armed or spent, event, node)


class CallJob:
    control: Ints  # cancelled, and points done
    unrolled: int  # the address of the derivative as straight code, or 0
    tolerance: float
    most_steps: float
    patience: float  # the steps after which the kernel cancels itself
    start: float
    times: Floats
    outputs: int
    points: int
    registers: Floats
    inputs: Floats  # over (input, node)
    drawn: int
    drawn_cells: Ints
    draws: Floats  # over (drawn, point)
    starts: Floats  # over (point, state and then N0, node)
    starts_differ: int

    values: Floats  # over (recorded, point, output, node)
    ends: Floats  # for each point: whether solved and stopped; the amounts, drift, highest and settable
    standing: Ints  # over (point, armed or spent, event, node)
    log: Floats  # for each firing: its point, event, node and time
    log_room: int
    steps: Floats
    step_room: int
    counts: Ints  # the room that the log and the steps need

    # Working space.
    x: Floats
    trial: Floats
    slopes: Floats
    terms: Floats
    floors: Floats
    samples: Floats
    ranges: Floats
    due: Ints
    levels: Floats
    owners: Floats
    positions: Ints
    readings: Floats  # of each quantity, when it was last looked at
    asked: Floats  # the events to test
    is_asked: Ints


class Progress:
    """The kernel's own variables."""

    point: int
    failed: int
    stopped: int
    time: float
    end: float
    step: float  # the length to try next
    attempts: float
    least_rate: float
    stretch: int
    output: int
    date: int
    entry: int  # the next of `event_rows`
    change: float  # the next breakpoint that has been searched for
    burst: int
    searches: float
    asked_count: int
    latest: float  # the last time before the next stop
    armed: Ints
    spent: Ints
    drift: Floats  # the sum of the changes that are not an event's
    highest: Floats
