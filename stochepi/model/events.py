"""An event as it is declared, and with its names resolved."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple, TypedDict

from stochepi.errors import StochepiError, shorten, suggestion
from stochepi.expressions import schedules
from stochepi.expressions.parser import parse, plain
from stochepi.expressions.tree import TIME, ZERO, Expr, apply, is_true, parameter, rewrite, substitute
from stochepi.model.event_expansion import expand_move, expand_settings
from stochepi.model.expansion import parsed
from stochepi.model.fields import at
from stochepi.model.table import Table
from stochepi.model.transitions import parse_transition, split_pairs

if TYPE_CHECKING:
    from stochepi.model.resolution import Resolution

# "time", "node" if any row names one ("" where it does not), then a number for each name in use.
EventTable = Mapping[str, tuple[Any, ...]]


class DeclaredEvent(TypedDict, total=False):
    """The keys of an event, checked. It has either `when` or `table`."""

    name: str
    when: str
    table: EventTable
    set: Mapping[str, float | str]
    move: tuple[str, ...]
    stop: bool
    once: bool
    scope: str
    nodes: tuple[Hashable, ...]
    fire_at_start: bool


class Move(NamedTuple):
    """None stands for outside the population. With `by_chance`, `amount` is each person's probability.

    A move with `parts` has no ends of its own, and shares its amount among that many moves after it. If they
    have sources, the people are drawn at random from all of those together. If not, their amounts are shares.
    `rounded` is the amount in whole people, if whole() makes that differ.
    """

    source: int | None
    target: int | None
    amount: Expr
    by_chance: bool
    parts: int = 0
    rounded: Expr | None = None

    def rewritten(self, new: Callable[[Expr], Expr]) -> Move:
        return self._replace(amount=new(self.amount), rounded=self.rounded and new(self.rounded))


@dataclass(frozen=True)
class Event:
    """Parameters are set by name, and compartments by index; then the moves are made, in order.

    Every formula reads the values from just before the event. With a `table`, `when` is never true and only
    marks the rows' times as breakpoints; `columns` gives the parameter that stands for each column.
    """

    name: str
    when: Expr
    parameters: dict[str, Expr]
    compartments: dict[int, Expr]
    moves: tuple[Move, ...]
    stop: bool
    once: bool
    by_node: bool
    nodes: tuple[Hashable, ...] | None
    fire_at_start: bool
    table: EventTable | None
    columns: dict[str, str]

    @property
    def formulas(self) -> list[Expr]:
        """The new parameters, the new counts, then the amounts moved."""
        return [*self.parameters.values(), *self.compartments.values(), *(m.amount for m in self.moves)]

    @property
    def trees(self) -> list[Expr]:
        """All that any method may work out for it."""
        return [self.when, *self.formulas, *self.rounded]

    @property
    def rounded(self) -> list[Expr]:
        return [move.rounded for move in self.moves if move.rounded]

    @property
    def changes_counts(self) -> bool:
        return bool(self.compartments or self.moves)

    def rewritten(self, new: Callable[[Expr], Expr]) -> Event:
        return replace(
            self,
            when=new(self.when),
            parameters={name: new(expr) for name, expr in self.parameters.items()},
            compartments={index: new(expr) for index, expr in self.compartments.items()},
            moves=tuple(move.rewritten(new) for move in self.moves),
        )


def resolve_event(resolution: Resolution, index: int, event: DeclaredEvent) -> Event:
    table, place = event.get("table"), resolution.index
    # The spaces keep these apart from any name that a user can declare.
    columns = {name: f"{name} of event {index + 1}" for name in table or () if name not in ("time", "node")}
    resolution.free |= dict.fromkeys(columns.values(), 0.0)
    stand_ins = {Expr("name", value=name): parameter(hidden) for name, hidden in columns.items()}

    expansion = resolution.expansion

    def with_columns(formula: Expr) -> Expr:
        return substitute([formula], stand_ins)[0]

    def read(bound: Expr) -> Expr:
        expr = resolution.resolve(bound)
        if "contact" in expr.kinds:
            raise StochepiError("An event cannot use contact(). Use the compartments themselves.")
        resolution.refuse_incidence(expr, "An event")
        return expr

    with at("events", index, "when"):
        when = (
            is_true(read(expansion.bind(parse(event["when"]))))
            if table is None
            else _row_times(resolution, index, table)
        )
        if "time" in schedules.freeze([when])[0][0].kinds:
            raise StochepiError(
                "A condition cannot compare compartments with a value that moves continuously in t. "
                "Join separate conditions ('t > 30 and I > 100'), or move the threshold in steps."
            )
    with at("events", index, "set"):
        formulas = {key: with_columns(parsed(x)) for key, x in event.get("set", {}).items()}
        for key in formulas:
            for name in expansion.cells_of(key):
                _check_settable(resolution, name)
        settings = expand_settings(expansion, formulas)
        parameters = {name: read(x) for name, x in settings.items() if name not in place}
        compartments = {place[name]: read(x) for name, x in settings.items() if name in place}
    with at("events", index, "move"):
        moves = tuple(
            move for text in event.get("move", ()) for move in _moves(resolution, text, with_columns, read)
        )
    return Event(
        name=event.get("name", event.get("when", f"table of event {index + 1}")),
        when=when,
        parameters=parameters,
        compartments=compartments,
        moves=moves,
        stop=event.get("stop", False),
        once=event.get("once", False),
        by_node=event.get("scope") == "node" or "node" in (table or ()),
        nodes=event.get("nodes"),
        fire_at_start=event.get("fire_at_start", True),
        table=table,
        columns=columns,
    )


def _row_times(resolution: Resolution, index: int, table: EventTable) -> Expr:
    times = set(table["time"])
    if not times:
        return ZERO
    number = resolution.add_table(Table(times, [0.0] * len(times))._rows, "events", index, "table")
    return apply("lt", Expr("row", (TIME,), number), 0)


def _check_settable(resolution: Resolution, name: str) -> None:
    if name in resolution.index or name in resolution.free:
        return
    if name in resolution.parameter_names:
        raise StochepiError(
            f"{name} is defined by an expression or a table, so an event cannot set it. "
            f"Make {name} a number, or set a parameter that it depends on."
        )
    known = [*(name for name in resolution.free if name in resolution.parameter_names), *resolution.index]
    raise StochepiError(f"{shorten(name)} is not a parameter or a compartment. {suggestion(name, known)}")


def _moves(
    resolution: Resolution, text: str, with_columns: Callable[[Expr], Expr], read: Callable[[Expr], Expr]
) -> Iterator[Move]:
    form = "Write 'S -> V : 100' for that many people, or 'S -> V : chance(0.4)' for each person's chance."
    if ":" not in plain(text):
        raise StochepiError(f"Cannot read {shorten(text)}. {form}")
    move, *_ = pairs = [
        parse_transition(pair, resolution.declared_compartments) for pair in split_pairs(text)
    ]
    if any(sum(side.values()) > 1 for pair in pairs for side in (pair.sources, pair.targets)):
        raise StochepiError(f"A move has one source and one target, unlike {shorten(text)}. {form}")
    by_chance = move.rate.op == "chance"
    formula = with_columns(move.rate.args[0] if by_chance else move.rate)
    cells = list(expand_move(resolution.expansion, pairs, formula, by_chance))
    if not cells:
        raise StochepiError(f"{shorten(text)} leaves people where they are. Name another target.")
    if by_chance and not move.sources:
        raise StochepiError(f"chance() is each person's, and {shorten(text)} has no source. Give a number.")
    for cell in cells:
        (real,), (rounded,) = rewrite([cell.amount], _not_rounded), rewrite([cell.amount], _to_nearest)
        amount = read(real)
        if amount.op == "const" and not 0 <= amount.value <= (1 if by_chance else float("inf")):
            limit = "A chance is from 0 to 1, such as 0.4" if by_chance else "A number of people is 0 or more"
            raise StochepiError(f"{limit}, not {amount.value:g}, in {shorten(text)}.")
        source, target = (
            None if end is None else resolution.index[end] for end in (cell.source, cell.target)
        )
        yield Move(source, target, amount, by_chance, cell.parts, None if rounded is real else read(rounded))


def _not_rounded(node: Expr) -> Expr:
    return node.args[0] if node.op == "whole" else node


def _to_nearest(node: Expr) -> Expr:
    return apply("floor", node.args[0] + 0.5) if node.op == "whole" else node
