"""The arguments of the adaptive leaping kernel."""

from stochepi.compiler.native.structs import Floats, Ints
from stochepi.engines.metapopulation.job import MetapopulationJob

# Working space for each reversible pair in each node.
PAIR_CELLS = 10


# The cells of `plan`: how many of each a leap has, whether the jumps' bounds on contact terms still hold,
# and whether the leap is binomial.
PLAN_CELLS = 5
LEAPING, EXACT, FAST_PAIRS, HAS_BOUNDS, BINOMIAL = range(PLAN_CELLS)


class TauLeapJob(MetapopulationJob):
    tolerance: float
    reach: float  # the largest product of a step and a rate per person
    few: float  # a compartment with fewer people than this is simulated exactly
    least_pace: float  # one over the longest step
    is_live: Floats  # whether any rate reads the state
    has_step: Floats  # whether the transition's rate jumps at some count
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
    first_contact: Floats  # `contact` at the start of a leap
    before_leap: Floats  # the state
    before_jumps: Floats
    # For binomial leaps. The first four are by transition: see `linear_transitions`.
    is_linear: Floats
    exit_sources: Ints
    binomial_below: Floats  # the level of its source from which it is Poisson
    responds: Ints  # whether it is linear, and its hazard reads any count
    is_near: Floats  # by node: whether it is so near a threshold that its small counts jump after all
    chances: Floats  # (node, transition): that someone present at the start takes the exit
    arrivals: Floats
    remaining: Floats  # of those present at the start
    leaving: Floats  # the sum of a source's chances
    offered: Floats  # and of those drawn so far
