"""What this kernel asks of the model, beside `shared.model`. `functions` writes the bodies."""
# mypy: disable-error-code="empty-body"

from stochepi.compiler.native.jit import constant, linked
from stochepi.compiler.native.structs import Floats, Indices, Words

# The quantities are counts, then sums, then formulas.
COUNTS = constant("COUNTS")
FIRST_FORMULA = constant("FIRST_FORMULA")
QUANTITIES = constant("QUANTITIES")
FIRST_CONTACT = constant("FIRST_CONTACT")  # among the counts
CHANGED = constant("CHANGED")
CHANGES_MORE = constant("CHANGES_MORE")  # whether any transition changes more than CHANGED counts
WEIGHTS_MOVE = constant("WEIGHTS_MOVE")  # whether a schedule or an event can change a weight in a sum
LEVELS = constant("LEVELS")


@linked
def find_totals(x: Floats) -> None:
    """The counts that follow the states."""


@linked
def find_weights(c: Floats, out: Floats) -> None: ...
@linked
def bound_formula(
    index: int, below: Floats, above: Floats, c: Floats, tables: Floats, start: float, t: float, out: Floats
) -> float:
    """Over the times from `start` to t. Both bounds are NaN if the formula may have no value."""


@linked
def one_rate(transition: int, x: Floats, c: Floats, tables: Floats, t: float) -> float: ...
@linked
def bound_one_rate(transition: int, x: Floats, below: Floats, above: Floats, c: Floats, out: Floats) -> float:
    """In this state, over the window and the contact terms' bounds. Only for a model that has either."""


@linked
def counted_quantity(counted: int) -> int:
    """The quantity that stands for one of the things that contact() counts in a node."""


@linked
def in_order(position: int) -> int:
    """The sums and formulas, each after those that it reads."""


@linked
def draw_block(streams: Words, shares: Floats, waits: Floats) -> None: ...
@linked
def count_reached(sums: Indices, target: int) -> int:
    """How many of CHILDREN sums are at most `target`."""


@linked
def add_after(sums: Indices, child: int, amount: int) -> None: ...
