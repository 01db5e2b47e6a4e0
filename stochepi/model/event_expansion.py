"""An event's settings and moves, written out for every combination of labels."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from stochepi.errors import StochepiError, shorten
from stochepi.expressions.tree import ONE, Expr
from stochepi.model import label_slips
from stochepi.model.by_label import deciding_keys, group_by_name
from stochepi.model.expansion import Expansion
from stochepi.model.label_binding import NONE, Scope
from stochepi.model.sides import Sides
from stochepi.model.transitions import Transition


class CellMove(NamedTuple):
    """As `Move`, by name."""

    source: str | None
    target: str | None
    amount: Expr
    parts: int = 0


def expand_settings(expansion: Expansion, settings: Mapping[str, Expr]) -> dict[str, Expr]:
    """A compartment's new count is worked out label by label. For a parameter, counts are summed."""
    strata, cells = expansion.strata, {}
    if not strata:
        return dict(settings)
    for name, group in group_by_name(settings).items():
        dims = expansion.dims(name)
        in_hand = frozenset(dims)
        follows = in_hand if expansion.cells_of(name)[0] in expansion.compartments else NONE
        for key, formula in group.items() if follows else ():
            inlined = expansion.inlined(formula, Scope({}, in_hand, follows))
            for stratum in [stratum for stratum in dims if stratum not in strata.select(key)[1]]:
                label_slips.check_setting(expansion.binder, name, inlined, stratum)
        for cell, key in deciding_keys(group, dims, strata).items():
            cells[cell] = expansion.bind(group[key], Scope(strata.select(cell)[1], in_hand, follows))
    return cells


def expand_move(expansion: Expansion, move: Transition, amount: Expr, by_chance: bool) -> Iterator[CellMove]:
    """A chance holds for each label. A number is for all together, unless its parameters differ by label."""
    strata, sides = expansion.strata, Sides(expansion.strata, move)
    own = label_slips.strata_read(expansion.binder, expansion.inlined(amount)) if strata else NONE
    for stratum in sides.repeated if move.sources else ():
        if stratum not in sides.of_sources | own:
            (origin,), (end,) = move.sources, move.targets
            raise StochepiError(
                f"{end} has the stratum {stratum}, which {origin} lacks. Name the label that they get, "
                f"such as {shorten(strata[stratum].labels[0])}."
            )
    apart = tuple(stratum for stratum in sides.repeated if by_chance or stratum in own)
    together = tuple(stratum for stratum in sides.repeated if stratum not in apart)
    for cell in strata.cells(apart):
        labels = {**sides.named, **cell}
        parts = []
        for part in strata.cells(together):
            source, target = (next(iter(side), None) for side in sides.at(labels | part))
            if source != target:
                parts.append(
                    CellMove(source, target, ONE if source or not part else expansion.binder.share(part))
                )
        number = expansion.bind(
            amount, Scope(labels, frozenset(labels), NONE if by_chance else frozenset(apart))
        )
        if len(parts) > 1:
            yield from (CellMove(None, None, number, len(parts)), *parts)
        elif parts:
            yield parts[0]._replace(amount=number)
