"""What `narrowing` asks of the model, beside `shared.model`. `functions` writes the body."""
# mypy: disable-error-code="empty-body"

from stochepi.compiler.native.jit import linked
from stochepi.compiler.native.structs import Floats


@linked
def bound_rate_at(
    transition: int, x: Floats, below: Floats, above: Floats, c: Floats, tables: Floats, t: float, out: Floats
) -> float:
    """In this state and at this time, for contact terms between `below` and `above`."""
