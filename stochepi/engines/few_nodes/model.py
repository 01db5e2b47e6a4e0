"""What this kernel alone asks of the model. `functions.py` writes the bodies."""
# mypy: disable-error-code="empty-body"

from stochepi.compiler.native.jit import constant, linked
from stochepi.compiler.native.structs import Floats, Labels, Words

# Whether the exposure matrix takes counts straight to contact terms.
PREMULTIPLIED = constant("PREMULTIPLIED")
WIDTH = constant("WIDTH")  # the states that jumps can change, which come first
WORDS = constant("WORDS")  # that hold those of a node
TOUCHED_WORDS = constant("TOUCHED_WORDS")


@linked
def is_read(state: int) -> int:
    """1 if a rate or a condition depends on the state."""


@linked
def contacted(term: int) -> int: ...


@linked
def interval_rate_bounds(
    below: Floats, above: Floats, least: Floats, most: Floats, c: Floats, low: Floats, high: Floats
) -> float:
    """Over the window, for states from `below` to `above` and contact terms from `least` to `most`.

    Returns a negative number or NaN if a rate might be negative or undefined there.
    """


@linked
def cannot_change(position: int, below: Floats, above: Floats, c: Floats) -> float:
    """1 if a watched condition is certainly the same for every state from `below` to `above`."""


@linked
def multiply_bound(
    base: Floats, slope: Floats, scales: Floats, side: int, size: int, height: int, given: Floats, out: Floats
) -> None:
    """The least (side 0) or greatest product of a matrix and `given`, for a scale between two `scales`."""


@linked
def draw_cells(stream: Words, cells: Labels) -> None:
    """DRAWS of them, four from each random word."""


@linked
def fill_cells(cells: Labels, count: int, channel: int) -> None:
    """It also overwrites up to CELLS_AT_ONCE cells beyond."""
