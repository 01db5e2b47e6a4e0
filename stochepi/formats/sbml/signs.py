"""What is known of a formula's sign over a whole run, by interval arithmetic."""

import itertools
import math
from collections.abc import Sequence

from stochepi.expressions.intervals import Interval, bounds
from stochepi.expressions.tree import SIZE0, TIME, Expr, const, parameter, state
from stochepi.formats.sbml.terms import Term
from stochepi.model.events import DeclaredEvent
from stochepi.model.resolution import Resolution
from stochepi.model.vanishing_rates import provably_vanishes

# Beyond any amount or time, yet finite, since inf / inf has no bounds.
_VAST = 1e30
# Rounds of events after which a range that still grows is taken to grow without end.
_ROUNDS = 3


class Signs:
    """Amounts and t are 0 or more. A parameter has its value in the file, or any that events can give it.

    With `any_size`, only the sign of its value is relied on. `resolution` is that of the model without its
    reactions.
    """

    def __init__(self, resolution: Resolution, events: Sequence[DeclaredEvent], any_size: bool) -> None:
        self._resolution = resolution
        unsigned = [TIME, *map(state, resolution.index.values())]
        self._ranges: dict[Expr, Interval] = dict.fromkeys(unsigned, (const(0), const(_VAST)))
        self._ranges[SIZE0] = const(1), const(_VAST)
        for name, value in resolution.free.items():
            low, high = (value, value) if not any_size else (0, _VAST) if value >= 0 else (-_VAST, 0)
            self._ranges[parameter(name)] = const(low), const(high)
        settings = [
            (parameter(name), resolution.read(text))
            for event in events
            for name, text in event["set"].items()
            if name in resolution.free
        ]
        for rounds in itertools.count():
            if not [leaf for leaf, value in settings if self._widen(leaf, value, rounds >= _ROUNDS)]:
                break

    def _range(self, expr: Expr) -> tuple[float, float]:
        low, high = bounds([expr], self._ranges)[0]
        is_known = low.op == high.op == "const" and low.value <= high.value
        return (low.value, high.value) if is_known else (-math.inf, math.inf)

    def _widen(self, leaf: Expr, value: Expr, fully: bool) -> bool:
        """Make a parameter's range hold a value, and say whether it grew."""
        (low, high), (least, most) = self._range(leaf), self._range(value)
        if fully:
            least = low if least >= low else 0 if least >= 0 else -math.inf
            most = high if most <= high else math.inf
        self._ranges[leaf] = const(min(low, least)), const(max(high, most))
        return least < low or most > high

    def of(self, term: Term) -> int:
        """1 if it is never negative, -1 if it is never positive, and 0 if it may be either."""
        low, high = self._range(self._resolution.read(term.text))
        return 1 if low >= 0 else -1 if high <= 0 else 0

    def vanishes(self, rate: Term, compartment: str, needed: int = 1) -> bool:
        resolution = self._resolution
        return provably_vanishes(resolution.read(rate.text), resolution.index[compartment], needed)
