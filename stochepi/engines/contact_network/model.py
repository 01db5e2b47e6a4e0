"""What this kernel asks of the model, beside `shared.model`. `functions` writes the bodies.

A hazard is a spontaneous part plus a multiple of each contact term. Each distinct part or multiple is a
*multiplier*. A *route* is a transition with its multiplier for one contacted compartment, and contacted
compartments with the same routes share a *column*. A compartment has a *channel* of candidates for each
transition out of it, and one that pushes if it is contacted.
"""
# mypy: disable-error-code="empty-body"

from stochepi.compiler.native.jit import constant, linked
from stochepi.compiler.native.structs import Floats

MULTIPLIERS = constant("MULTIPLIERS")
COLUMNS = constant("COLUMNS")
# How many of each, at the front, depend on the totals.
VARYING_MULTIPLIERS = constant("VARYING_MULTIPLIERS")
VARYING_COLUMNS = constant("VARYING_COLUMNS")
VARYING_COMPARTMENTS = constant("VARYING_COMPARTMENTS")
CHANNELS = constant("CHANNELS")
DEPTH = constant("DEPTH")  # of a binary tree with a leaf for each channel
READS_TOTALS = constant("READS_TOTALS")  # whether any hazard does


@linked
def one_multiplier(index: int, x: Floats, c: Floats, tables: Floats, t: float) -> float: ...
@linked
def bound_steady_multipliers(x: Floats, c: Floats, low: Floats, high: Floats) -> None: ...
@linked
def bound_varying_multipliers(x: Floats, c: Floats, low: Floats, high: Floats) -> None: ...
@linked
def one_hazard(transition: int, x: Floats, contact: Floats, c: Floats, tables: Floats, t: float) -> float: ...
@linked
def bound_hazards(x: Floats, c: Floats, above: Floats, out: Floats) -> None:
    """The largest size, whatever its sign, of each hazard for anyone whose links weigh at most `above[0]`."""


@linked
def source_of(transition: int) -> int: ...
@linked
def target_of(transition: int) -> int:
    """COMPARTMENTS stands for leaving the population."""


@linked
def spontaneous_part(transition: int) -> int:
    """Its multiplier."""


@linked
def changes_hazards(transition: int) -> int:
    """Whether it changes a total that some hazard reads."""


@linked
def first_channel(compartment: int) -> int: ...
@linked
def channel_compartment(channel: int) -> int: ...
@linked
def channel_transition(channel: int) -> int:
    """-1 for the channel that pushes."""


@linked
def is_exposed(compartment: int) -> int:
    """Whether a route leads out of it."""


@linked
def term_of(compartment: int) -> int:
    """Its contact term, or CONTACTS."""


@linked
def column_of(compartment: int) -> int:
    """COLUMNS if it has none."""


@linked
def column_start(column: int) -> int:
    """Its first route. They are in order of their sources."""


@linked
def route_transition(route: int) -> int: ...
@linked
def route_multiplier(route: int) -> int: ...
@linked
def varying_first(position: int) -> int:
    """The compartments, starting with those whose candidates' rate for each member depends on the totals."""


@linked
def rank_of(compartment: int) -> int:
    """Its place among the groups of one bucket."""
