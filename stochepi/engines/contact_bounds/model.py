"""What this package asks of the model, beside `shared.model`. `functions` writes the bodies."""
# mypy: disable-error-code="empty-body"

from stochepi.compiler.native.jit import constant, linked
from stochepi.compiler.native.structs import Floats

# Whether every rate is a sum of multiples of its contact terms.
LINEAR = constant("LINEAR")


@linked
def bound_rate_at(
    transition: int, x: Floats, below: Floats, above: Floats, c: Floats, tables: Floats, t: float, out: Floats
) -> float:
    """In this state and at this time, for contact terms between `below` and `above`."""
