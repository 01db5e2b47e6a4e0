"""An event's settings and moves, written out for every combination of labels."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import reduce
from operator import mul
from typing import NamedTuple

from stochepi.errors import StochepiError, listing
from stochepi.expressions.tree import ONE, Expr
from stochepi.model import label_slips
from stochepi.model.by_label import deciding_keys, group_by_name
from stochepi.model.expansion import Expansion
from stochepi.model.label_binding import NONE, Scope, outer_nodes
from stochepi.model.label_shares import share_of, strata_read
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


def expand_move(
    expansion: Expansion, pairs: Sequence[Transition], amount: Expr, by_chance: bool
) -> Iterator[CellMove]:
    """A chance holds for each label. A number is for all together, unless its parameters differ by label."""
    strata = expansion.strata
    own = strata_read(expansion.binder, expansion.inlined(amount)) if strata else NONE
    has_open_counts = bool(strata) and any(
        expansion.binder.is_compartment(node) and expansion.binder.unnamed(node)
        for node in outer_nodes(amount)
    )
    # The moves that share an amount, under the labels that it is worked out with.
    pools: dict[tuple[object, ...], tuple[Scope, list[CellMove]]] = {}
    for number, pair in enumerate(pairs):
        sides = Sides(strata, pair)
        _check_target(pair, sides, own)
        if strata and not by_chance:
            for stratum, label in sides.named.items() if has_open_counts else ():
                label_slips.check_named_label(expansion.binder, amount, stratum, label)
            together = (share_of(stratum) for stratum in sides.repeated if stratum not in own)
            movement = " -> ".join(map(listing, (pair.sources, pair.targets)))
            expansion.sharing[f"the move '{movement} : {pairs[0].rate_text}'"] = reduce(mul, together, amount)
        for cell in strata.cells(sides.repeated):
            labels = {**sides.named, **cell}
            source, target = (next(iter(side), None) for side in sides.at(labels))
            apart = {stratum: label for stratum, label in labels.items() if stratum in own}
            scope = Scope(apart, frozenset(apart), NONE if by_chance else frozenset(apart.keys() & cell))
            shares = (
                {} if source else {stratum: label for stratum, label in cell.items() if stratum not in own}
            )
            key = (number, *cell.values()) if by_chance else tuple(sorted(apart.items()))
            if source != target:
                part = CellMove(source, target, expansion.binder.share(shares) if shares else ONE)
                pools.setdefault(key, (scope, []))[1].append(part)
    sources = [part.source for _, parts in pools.values() for part in parts if part.source]
    if len(pairs) > 1 and len(set(sources)) < len(sources):
        raise StochepiError("A move names the same people twice among its sources. Remove one.")
    for scope, parts in pools.values():
        bound = expansion.bind_shared(amount, scope, scope.compartments)
        yield from (
            [parts[0]._replace(amount=bound)]
            if len(parts) == 1
            else [CellMove(None, None, bound, len(parts)), *parts]
        )


def _check_target(move: Transition, sides: Sides, by_label: Collection[str]) -> None:
    for stratum in sides.repeated if move.sources else ():
        if stratum not in sides.of_sources and stratum not in by_label:
            (source,), (target,) = move.sources, move.targets
            raise StochepiError(
                f"{target} has the stratum {stratum}, which {source} lacks. Name the label that they get."
            )
