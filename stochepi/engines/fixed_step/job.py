"""The arguments of the fixed-step kernel."""

from stochepi.compiler.native.structs import Floats, Ints
from stochepi.engines.shared.job import NodesJob


class FixedStepJob(NodesJob):
    """A batch of runs step side by side, each in a *slot* with its own copy of the job.

    The slots' `x` and `c` lie end to end, so that a *row* is one node of one run. `rates` and the arrays of
    states below have the same rows.
    """

    batch: int
    step: float
    # For the chain binomial: step k starts at (origin + k * numerator) / denominator.
    origin: float
    numerator: float
    denominator: float
    first_step: float
    output_steps: Floats
    leeway: float  # a breakpoint this soon after a step's start counts as at it
    given_back: Floats  # beside `touched`: those that a transition needs but gives back
    # For each slot.
    slot_runs: Ints
    slot_outputs: Ints  # the next to record
    slot_steps: Floats
    lengths: Floats  # of its present step, or 0 if it has no run
    rate_times: Floats  # when its rates are to be taken
    # The rows of the slots that have a run, and their slots.
    rows: Ints
    row_slots: Ints
    row_count: Ints
    row_labels: Ints
    firings: Floats
    first_rates: Floats
    noise: Floats  # (row, multiplier)
    midpoint: Floats
    pool: Floats  # those who can still leave
    # For each draw.
    people: Floats
    chances: Floats
    labels: Ints
    drawn_counts: Floats
    leaving: Floats
