"""What a kernel may ask of the model. `codegen` writes the bodies.

`x` is a node's state, `c` its coefficients and `contact` its value of each contact term.
"""
# mypy: disable-error-code="empty-body"

from stochepi.compiler.native.jit import constant, linked
from stochepi.compiler.native.structs import Floats, Ints, Words
from stochepi.engines.shared.job import Job

COMPARTMENTS = constant("COMPARTMENTS")
# Compartments, the transitions' counts that are wanted, then some of those as at the last output.
STATES = constant("STATES")
TRANSITIONS = constant("TRANSITIONS")
MIGRANTS = constant("MIGRANTS")  # how many of the transitions, at the end, are departures to another node
TOUCHED = constant("TOUCHED")
CONTACTS = constant("CONTACTS")
INPUTS = constant("INPUTS")
COEFFICIENTS = constant("COEFFICIENTS")
EVENTS = constant("EVENTS")
UNTIMED = constant("UNTIMED")  # the events that are tested at every stop, rather than at dates of their own
WATCHED = constant("WATCHED")  # the events whose conditions read the state
DATES = constant("DATES")  # the entries in the agenda
MOVES = constant("MOVES")
POOLED = constant("POOLED")  # whether any move is shared among labels
DATED = constant("DATED")  # whether any event has a table
GROUPS = constant("GROUPS")  # the sets of hosts whose sizes the contact terms are divided by
BLOCKS = constant("BLOCKS")  # the runs of contact terms that a mixing matrix joins
WEIGHTED = constant("WEIGHTED")  # whether any member of a contact term has a multiplier
WRITTEN_SCALES = constant("WRITTEN_SCALES")  # the scales of layers that are written out in the rates
STEPS = constant("STEPS")
SMOOTH = constant("SMOOTH")
SINGLE = constant("SINGLE")
COMMUTING = constant("COMMUTING")
SCALED = constant("SCALED")
FIXED_DIVISOR = constant("FIXED_DIVISOR")  # whether the groups' sizes hold still within a run
FIRST_SIZE = constant("FIRST_SIZE")  # the coefficient from which such sizes are kept, if there are blocks
OUTPUTS_CONTACT = constant("OUTPUTS_CONTACT")
LANES = constant("LANES")
UNMASKED_LANES = constant("UNMASKED_LANES")
LEAPING = constant("LEAPING")
AFFINE_IN_CONTACTS = constant("AFFINE_IN_CONTACTS")  # of every rate
PAIRS = constant("PAIRS")
BINOMIAL_LEAPS = constant("BINOMIAL_LEAPS")  # whether small counts may leap, as they do with strata
GENERATIONS = constant("GENERATIONS")  # whether, in such a leap, firings can bring on more at once
FEEDS_BACK = constant("FEEDS_BACK")  # whether that is so among linear ones, as where S -> I
ALL_LINEAR = constant("ALL_LINEAR")  # whether every transition can take part in such a leap
# How many rates hold a difference, and so may fall to 0 while no compartment is small.
CAPPED = constant("CAPPED")
BENDS = constant("BENDS")
STEEP_RATES = constant("STEEP_RATES")


@linked
def hold(c: Floats, tables: Floats, t: float) -> None:
    """Compute the coefficients that hold from t to the next breakpoint."""


@linked
def steady(c: Floats, tables: Floats, start: float, end: float) -> float:
    """1 if there is certainly no breakpoint in (start, end], but for the dates in the agenda."""


@linked
def enclose(c: Floats, tables: Floats, start: float, end: float) -> float:
    """Bound the smooth coefficients over [start, end], and return the largest relative width."""


@linked
def rates(x: Floats, contact: Floats, c: Floats, tables: Floats, t: float, out: Floats) -> None:
    """On a contact network these are per person."""


@linked
def rate_bounds(x: Floats, below: Floats, above: Floats, c: Floats, low: Floats, high: Floats) -> None:
    """Bounds over the window, for contact terms between `below` and `above`."""


@linked
def scale(c: Floats, tables: Floats, t: float) -> float: ...
@linked
def scale_bounds(c: Floats, low: Floats, high: Floats) -> None: ...
@linked
def untimed_event(position: int) -> int: ...
@linked
def watched_event(position: int) -> int: ...
@linked
def condition(event: int, x: Floats, c: Floats) -> float: ...
@linked
def is_settled(event: int, below: Floats, above: Floats, c: Floats) -> float:
    """1 if the condition is the same for every state between `below` and `above`."""


@linked
def rates_have_no_step(below: Floats, above: Floats, c: Floats) -> float:
    """1 if no rate jumps among the states between `below` and `above`."""


@linked
def apply_settings(
    event: int, x: Floats, c: Floats, tables: Floats, t: float, amounts: Floats, rounding: Floats
) -> float:
    """Also fills in the moves' amounts. Returns 0 if a parameter was given a value that is not finite."""


@linked
def counts_changed(job: Job, run: int, event: int) -> None:
    """Tells an engine that follows individuals. For the others it does nothing."""


@linked
def first_member(term: int) -> int:
    """The terms' members lie end to end. The groups follow the terms, and their members are their hosts."""


@linked
def member_compartment(member: int) -> int: ...
@linked
def group_of(term: int) -> int: ...
@linked
def measure_groups(x: Floats, c: Floats) -> None:
    """Write the groups' sizes from FIRST_SIZE on."""


@linked
def contact_weight(member: int, c: Floats, tables: Floats, t: float) -> float: ...
@linked
def contact_weight_bound(cell: int, c: Floats) -> float:
    """Over the window: the lower bound for member k at 2k, and its upper bound at 2k + 1."""


@linked
def written_scale(layer: int, c: Floats, tables: Floats, t: float) -> float: ...
@linked
def written_scale_bound(cell: int, c: Floats) -> float: ...
@linked
def block_first(block: int) -> int: ...
@linked
def block_size(block: int) -> int: ...
@linked
def block_matrix(block: int) -> int:
    """Where its layers start in `layer_matrices`."""


@linked
def first_layer(block: int) -> int: ...
@linked
def layer_scale(layer: int, c: Floats, tables: Floats, t: float) -> float: ...
@linked
def layer_scale_bound(cell: int, c: Floats) -> float:
    """As `contact_weight_bound`."""


@linked
def record(
    x: Floats, contact: Floats, c: Floats, tables: Floats, t: float, columns: Ints, index: int
) -> None: ...
@linked
def advance_all(lanes: Floats, streams: Words, active: int) -> int:
    """Step until a lane in `active` needs the driver, and return the waiting ones as bits."""


@linked
def advance_few(lanes: Floats, streams: Words, active: int) -> int: ...
@linked
def advance_unmasked(lanes: Floats, streams: Words, most: int) -> int:
    """Take from 0 to `most` steps in each of UNMASKED_LANES, and return how many. It leaves LEFT as it is."""


@linked
def multiply_block(
    panels: Floats, size: int, vectors: Floats, out: Floats, stride: int, picked: Ints, count: int
) -> None: ...
@linked
def multiply_five(
    panels: Floats, size: int, vectors: Floats, out: Floats, stride: int, picked: Ints, count: int
) -> None: ...
@linked
def multiply_pair(
    panels: Floats, size: int, vectors: Floats, out: Floats, stride: int, picked: Ints, count: int
) -> None: ...
@linked
def multiply_lone(
    panels: Floats, size: int, vectors: Floats, out: Floats, stride: int, picked: Ints, count: int
) -> None: ...
@linked
def log_of_normal(x: float) -> float: ...
@linked
def draw_uniforms(n: Floats, p: Floats, labels: Ints, word: int, u: Floats, v: Floats) -> None:
    """Two for each of DRAW_LANES labels, unless none has both n and p above 0."""


@linked
def try_binomials(n: Floats, p: Floats, u: Floats, v: Floats, out: Floats, wanted: int) -> int: ...
@linked
def try_poissons(n: Floats, p: Floats, u: Floats, v: Floats, out: Floats, wanted: int) -> int: ...
@linked
def judge_binomials(n: Floats, p: Floats, u: Floats, v: Floats, out: Floats) -> int: ...
@linked
def judge_poissons(n: Floats, p: Floats, u: Floats, v: Floats, out: Floats) -> int: ...
@linked
def leaving_chances(flows: Floats, people: Floats) -> None:
    """Turns DRAW_LANES expected flows out of these people into each person's chance of leaving."""


@linked
def rank(sums: Floats, target: float) -> int:
    """How many of BRANCHING rising sums are at most `target`."""


@linked
def net_change(flows: Floats, factor: float, base: Floats, out: Floats) -> None:
    """out = base + factor * the change that these numbers of firings make in their own node."""


@linked
def first_sibling(transition: int) -> int:
    """The first of those that the same declared transition gives, one for each label."""


@linked
def inflows(flows: Floats, out: Floats) -> None: ...
@linked
def outflows(rates: Floats, counted: Floats, out: Floats) -> None: ...
@linked
def damping(
    x: Floats, contact: Floats, c: Floats, tables: Floats, t: float, counted: Floats, out: Floats
) -> None:
    """The size of the Jacobian's diagonal, from the transitions that are `counted`."""


@linked
def firings_left(x: Floats, contact: Floats, c: Floats, tables: Floats, t: float, out: Floats) -> None:
    """For each such transition, about how many of its own firings would bring its rate to 0."""


@linked
def bends_in_rates(below: Floats, above: Floats, contact: Floats, c: Floats, share: float) -> float:
    """The kinks and jumps between `below` and `above`, with contacts moving by this share."""


@linked
def bends_in_one_rate(below: Floats, above: Floats, contact: Floats, c: Floats, share: float) -> float:
    """The most in any one rate that can have several. A steep curve counts by how far it is followed."""


@linked
def curvature(c: Floats, tables: Floats, start: float, end: float) -> float:
    """The most that a smooth coefficient's slope varies, times the length of time, relative to its size."""


@linked
def variances(rates: Floats, out: Floats) -> None: ...
@linked
def mark_changed(rates: Floats, out: Floats) -> None:
    """Add each rate to the states that its transition changes."""


@linked
def mark_read(rates: Floats, out: Floats) -> None: ...
@linked
def smallest_changed(level: Floats, out: Floats) -> None:
    """For each transition, the least level among the states that it changes and that some rate reads."""


@linked
def smallest_read(level: Floats, out: Floats) -> None: ...
