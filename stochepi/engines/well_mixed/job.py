"""The arguments of the well-mixed kernel, and the layout of its lanes."""

from enum import IntEnum

from stochepi.compiler.native.structs import Floats, Words
from stochepi.engines.shared.job import Job

# The lanes in the narrow version of the inner loop.
FEW_LANES = 4
# Steps before returning to look for a cancellation.
BURST = 1 << 14
# Numbers that the driver remembers for each lane.
LANE_MEMORY = 8


class LaneRow(IntEnum):
    """Rows with a cell for each lane. After the state come the coefficients, then the events' flags."""

    LEFT = 0  # candidates still to come in the span
    BOUND = 1
    FLOOR = 2  # a total rate so far below the bound that a new bound would pay
    STATE = 3


class WellMixedJob(Job):
    lanes: Floats
    streams: Words
    lane_memory: Floats
    break_cost: float  # in candidates; it sets how much headroom above the total rate is worth having
