"""Events applied to many states of the master equation at once."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from stochepi import limits
from stochepi.arrays import BoolArray, FloatArray, IntArray
from stochepi.errors import StochepiError
from stochepi.expressions.evaluation import Evaluator
from stochepi.expressions.tree import SIZE0, Expr, state
from stochepi.master.markov_chain import MarkovChain, too_large
from stochepi.model.events import Move
from stochepi.problem import faults
from stochepi.problem.pooled_moves import pools
from stochepi.problem.rounding import whole_formulas

# The `armed` block: an event can fire, waits for its condition to turn false, or has had its one firing.
_READY, _WAITING, _SPENT = 0.0, 1.0, 2.0
# A row's status is 0 while it runs, STOPPED after a stop, and k + 1 once event k has left it impossible.
STOPPED = -1.0
# The outcomes of a move that may be listed at once, for each of `max_states`.
_OUTCOMES_A_STATE = 20


class Outcomes(NamedTuple):
    """States after events, each with the row that it came from and its chance of doing so."""

    rows: FloatArray
    origins: IntArray
    chances: FloatArray

    def take(self, chosen: BoolArray | IntArray) -> Outcomes:
        return Outcomes(self.rows[chosen], self.origins[chosen], self.chances[chosen])

    def branched(self, rows: IntArray, chances: FloatArray) -> Outcomes:
        """These rows, each with a further chance."""
        return Outcomes(self.rows[rows], self.origins[rows], self.chances[rows] * chances)


class Events:
    def __init__(self, chain: MarkovChain, max_states: int) -> None:
        self.chain, self.events, self._most = chain, chain.structure.events, max_states
        tables = chain.problem.tables
        self._places = chain.problem.event_places
        self._conditions = [Evaluator([event.when], tables) for event in self.events]
        self._settings = [Evaluator(whole_formulas(x, chain.structure.hosts), tables) for x in self.events]
        for event in self.events:
            if chain.people and event.changes_counts:
                raise StochepiError(
                    f"The master equation cannot do the event {event.name!r}: on a contact network it sets "
                    "compartments, which moves people chosen at random. Use simulate()."
                )
        # For each event: how far its settings have asked counts to change, and how far they did.
        self.rounding = np.zeros((len(self.events), 2))

    def arm(self, rows: FloatArray) -> None:
        """Prepare the states at the start."""
        for index, event in enumerate(self.events):
            self.chain.block(rows, "armed")[:, index] = _READY if event.fire_at_start else _WAITING

    def settle(self, rows: FloatArray, epoch: float, after_jump: bool) -> Outcomes:
        """Fire all that has turned true: at `epoch`, or after a jump in the stretch from it."""
        active = Outcomes(rows, np.arange(len(rows)), np.ones(len(rows)))
        if not self.events:
            return active
        settled, goes_on = [], rows[:, -1] == 0
        for _ in range(limits.EVENT_CASCADE):
            settled.append(active.take(~goes_on))
            active = active.take(goes_on)
            if not len(active.rows):
                return Outcomes(*map(np.concatenate, zip(*settled, strict=True)))
            firings = [firing for k in range(len(self.events)) for firing in self._due(active.rows, k, epoch)]
            # Through a round, `origins` counts the rows that began it.
            now = active._replace(origins=np.arange(len(active.rows)))
            fired = np.zeros(len(active.rows), bool)
            for index, where, columns in firings:
                if after_jump and any("time" in expr.kinds for expr in self.events[index].formulas):
                    raise StochepiError(
                        f"The master equation cannot do the event {self.events[index].name!r}: it fires at a "
                        "random time and sets a value from t, which makes the states a continuum. "
                        "Use simulate()."
                    )
                now = self._fire(now, index, where[now.origins], columns, epoch)
                fired |= where.any(axis=1)
            goes_on = fired[now.origins] & (now.rows[:, -1] == 0)
            active = now._replace(origins=active.origins[now.origins])
        raise faults.endless_events(self.chain.problem, index, epoch)

    def _due(
        self, rows: FloatArray, index: int, epoch: float
    ) -> Iterator[tuple[int, BoolArray, dict[Expr, float]]]:
        """Each firing: its event, where over (row, node), and the values in its row of the event's table."""
        event, armed = self.events[index], self.chain.block(rows, "armed")[:, index]
        if event.table is None:
            if (where := self._turned_true(rows, index, epoch)).any():
                yield index, where, {}
            return
        table, done = self.chain.problem.event_rows[index], armed.copy()
        armed[:] = end = table.due_by(epoch)
        for row in range(int(done.min()), end):
            places = self.chain.problem.firing_places(index, table.nodes[row])
            yield index, places & (done <= row), table.bindings(row)

    def _turned_true(self, rows: FloatArray, index: int, epoch: float) -> BoolArray:
        event, bindings = self.events[index], self.chain.bindings(rows, epoch, epoch)
        if not event.by_node:
            counts = map(state, range(self.chain.structure.width))
            bindings |= {leaf: bindings[leaf].sum(axis=1, keepdims=True) for leaf in counts}
            bindings[SIZE0] = self.chain.sizes.sum()
        holds = (self._conditions[index](bindings)[0] != 0) & self._places[index]
        armed = self.chain.block(rows, "armed")[:, index]
        due: BoolArray = holds & (armed == _READY)
        armed[:] = np.where((armed == _SPENT) | (due & event.once), _SPENT, np.where(holds, _WAITING, _READY))
        return due

    def _fire(
        self, before: Outcomes, index: int, where: BoolArray, columns: dict[Expr, float], epoch: float
    ) -> Outcomes:
        chain, event, rows = self.chain, self.events[index], before.rows
        *found, asked, made = self._settings[index](chain.bindings(rows.copy(), epoch, epoch) | columns)
        self.rounding[index] += np.sum(asked * where), np.sum(made * where)
        values, impossible = iter(found), np.zeros(where.shape, bool)
        for name, value in zip(event.parameters, values, strict=False):
            setting = chain.block(rows, "settings")[:, chain.structure.settable.index(name)]
            np.copyto(setting, value + 0.0, where=where)
        for compartment, count in zip(event.compartments, values, strict=False):
            np.copyto(chain.block(rows, "counts")[:, compartment], count + 0.0, where=where)
            impossible |= where & ~np.logical_and(count >= 0, count <= limits.COUNT)
        amounts = [np.where(where, amount, 0.0) for amount in values]
        for move, amount in zip(event.moves, amounts, strict=True):
            impossible |= ~((amount >= 0) & (amount <= (1 if move.by_chance else limits.COUNT)))
        if event.stop:
            rows[where.any(axis=1) & (rows[:, -1] == 0), -1] = STOPPED
        rows[impossible.any(axis=1) & (rows[:, -1] <= 0), -1] = index + 1
        now = before._replace(origins=np.arange(len(rows)))
        allowed = np.where(rows[:, -1:] > 0, 0.0, amounts) if amounts else np.empty(0)
        for first, parts in pools(event.moves):
            moves = event.moves[parts.start : parts.stop]
            for node in np.flatnonzero(allowed[first].any(axis=0)).tolist():
                asked = allowed[:, now.origins, node]
                now = self._move(now, moves, node, asked[first], asked[parts].T)
        return now._replace(origins=before.origins[now.origins])

    def _move(
        self, now: Outcomes, parts: Sequence[Move], node: int, amount: FloatArray, shares: FloatArray
    ) -> Outcomes:
        """Every way in which a move can turn out in one node. `shares` are over (row, part)."""
        from scipy.stats import binom, hypergeom

        sources = [move.source for move in parts if move.source is not None]
        weights = self.chain.block(now.rows, "counts")[:, sources, node] if sources else shares
        weights = np.where(amount[:, None] > 0, weights, 0.0)
        if parts[0].by_chance:
            rows, left = self._branches(0 * amount, weights[:, 0])
            chances = binom.pmf(left, weights[rows, 0], amount[rows])
        else:
            rows, left = self._branches(np.floor(amount), np.ceil(amount))
            chances = 1 - np.abs(left - amount[rows])
            left = np.minimum(left, weights[rows].sum(axis=1)) if sources else left
        now, weights = now.branched(rows, chances), weights[rows]
        for move in parts:
            own, later = weights[:, 0], weights[:, 1:].sum(axis=1)
            least = np.maximum(left - later, 0) if sources else left * (later == 0)
            most = np.minimum(left, own) if sources else left * (own > 0)
            rows, moved = self._branches(np.minimum(least, most), most)
            chances, is_open = np.ones(len(rows)), (least < most)[rows]
            k, n, pool, part = moved[is_open], *(x[rows[is_open]] for x in (left, own + later, own))
            chances[is_open] = hypergeom.pmf(k, pool, part, n) if sources else binom.pmf(k, n, part / pool)
            now, weights, left = now.branched(rows, chances), weights[rows, 1:], left[rows] - moved
            for end, sign in ((move.source, -1), (move.target, 1)):
                if end is not None:
                    self.chain.block(now.rows, "counts")[:, end, node] += sign * moved
        return now.take(now.chances > 0)

    def _branches(self, least: FloatArray, most: FloatArray) -> tuple[IntArray, FloatArray]:
        """Each whole number from a row's least to its most: the rows, and the numbers."""
        ways = most - least + 1
        if ways.sum() > _OUTCOMES_A_STATE * self._most:
            raise too_large(f"an event's move has {ways.sum():,.0f} outcomes")
        rows = np.repeat(np.arange(len(ways)), ways.astype(int))
        return rows, least[rows] + np.arange(len(rows)) - np.searchsorted(rows, rows)

    def fault(self, row: FloatArray, time: float) -> StochepiError:
        """The error for a state that an event has left impossible."""
        counts = self.chain.counts(row[None])[0]
        valid = ((counts >= 0) & (counts <= limits.COUNT)).all(axis=0)
        if valid.all():
            name = self.events[int(row[-1]) - 1].name
            return StochepiError(
                f"By t = {time:.6g}, a move of the event {name!r} can have a chance outside 0 to 1, "
                "or a negative number of people. Bound it with min() or max()."
            )
        node = int(valid.argmin())
        return faults.invalid_setting(self.chain.problem, int(row[-1]) - 1, time, node, counts[:, node])
