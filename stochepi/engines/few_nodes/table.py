"""A table in which every cell stands for the same rate, and each channel has cells up to its upper bound.

So a candidate jump is a cell drawn at random (table lookup). Cells under a channel's lower bound are *sure*,
and the rest *undecided*. In order, the table holds void cells, sure ones that change one node, sure
departures, and the undecided.
"""

import math

from stochepi.compiler.native.jit import inlined, separate
from stochepi.compiler.native.structs import Ints
from stochepi.engines.few_nodes.intervals import bound_channels, conditions_can_change, lesser
from stochepi.engines.few_nodes.job import (
    CELL_RATE,
    CELLS,
    JUMPS,
    PLAIN_CELLS,
    SURE_CELLS,
    WATCHES,
    FewNodesJob,
)
from stochepi.engines.few_nodes.model import fill_cells
from stochepi.engines.shared.job import NOW
from stochepi.engines.shared.migration import departure
from stochepi.engines.shared.mixing import find_rates
from stochepi.engines.shared.model import EVENTS, TRANSITIONS
from stochepi.engines.shared.runs import nodes

# Between two looks for a cancellation.
_MOST_JUMPS = 2.0**20
# A table that outlasts its plan by this factor may have grown loose, and is replaced.
_LIFE = 2.0


@inlined
def _fill(job: FewNodesJob, filled: int, cells: Ints, first: int, end: int) -> int:
    """With the cells of the transitions from `first` to `end`."""
    for node in range(nodes(job)):
        for channel in range(node * TRANSITIONS() + first, node * TRANSITIONS() + end):
            fill_cells(job.table + filled, cells[channel], channel)
            filled += cells[channel]
    return filled


@inlined
def _fill_table(job: FewNodesJob, most: float) -> None:
    channels = nodes(job) * TRANSITIONS()
    # Each channel may round up by a cell.
    job.plan[CELL_RATE] = most / (CELLS - channels)
    cells_a_rate, void = 1 / job.plan[CELL_RATE], CELLS
    for channel in range(channels):
        high = job.most_rates[channel]
        cells = int(high * cells_a_rate) + (high > 0)
        job.sure_cells[channel] = sure = int(lesser(job.least_rates[channel], high) * cells_a_rate)
        job.undecided_cells[channel], void = cells - sure, void - cells
    fill_cells(job.table, void, channels)
    job.plan[PLAIN_CELLS] = filled = _fill(job, void, job.sure_cells, 0, departure(0))
    job.plan[SURE_CELLS] = filled = _fill(job, filled, job.sure_cells, departure(0), TRANSITIONS())
    _fill(job, filled, job.undecided_cells, 0, TRANSITIONS())


@separate
def make_table(job: FewNodesJob) -> float:
    """Returns when it expires: at once, if counts are too small to repay it or a rate is in any doubt."""
    t, channels = float(job.clock[NOW]), nodes(job) * TRANSITIONS()
    find_rates(job, job.x, t, job.rates)
    total, least, most = 0.0, 0.0, 0.0
    for channel in range(channels):
        total += job.rates[channel]
    span = job.plan[JUMPS] / total
    if not (0 < span < 1e250 and bound_channels(job, span)):
        job.plan[JUMPS] = max(job.plan[JUMPS] / 4, job.fewest_jumps)
        return t
    for channel in range(channels):
        least, most = least + job.least_rates[channel], most + job.most_rates[channel]
    # Wider intervals last longer but leave more undecided. The best balance has about this many in a table.
    excess = (most - least) * span / job.undecided
    factor = 0.25 if not excess < 16 else 1 / math.sqrt(max(excess, 0.25))
    job.plan[JUMPS] = min(max(job.plan[JUMPS] * factor, job.fewest_jumps), _MOST_JUMPS)
    # Beyond the second limit the clock could not tell one jump from the next.
    if not (excess < 2 and most * abs(t) < 2.0**50 and most > 0):
        return t
    _fill_table(job, most)
    job.plan[WATCHES] = EVENTS() and conditions_can_change(job)
    return float(t + _LIFE * span)
