"""Events applied to many states of the master equation at once."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from stochepi import limits
from stochepi.comparison.master_chain import Array, Chain
from stochepi.errors import StochepiError
from stochepi.expressions.evaluation import Evaluator
from stochepi.expressions.tree import SIZE0, state
from stochepi.problem import faults

# The `armed` block: an event can fire, waits for its condition to turn false, or has had its one firing.
_READY, _WAITING, _SPENT = 0.0, 1.0, 2.0
# A row's status is 0 while it runs, STOPPED after a stop, and k + 1 once event k has left it impossible.
STOPPED = -1.0


class Events:
    def __init__(self, chain: Chain) -> None:
        self.chain, self.events = chain, chain.structure.events
        tables = chain.problem.tables
        self._places = chain.problem.event_places()
        self._conditions = [Evaluator([event.when], tables) for event in self.events]
        settings = [[*event.parameters.values(), *event.compartments.values()] for event in self.events]
        self._settings = [Evaluator(exprs, tables) for exprs in settings]
        self._read_clock = [any("time" in expr.kinds for expr in exprs) for exprs in settings]
        for event in self.events:
            if chain.people and event.compartments:
                raise StochepiError(
                    f"The master equation cannot do the event {event.name!r}: on a contact network it sets "
                    "compartments, which moves people chosen at random. Use simulate()."
                )

    def arm(self, rows: Array) -> None:
        """Prepare the states at the start."""
        for index, event in enumerate(self.events):
            self.chain.block(rows, "armed")[:, index] = _READY if event.fire_at_start else _WAITING

    def settle(self, rows: Array, epoch: float, after_jump: bool) -> None:
        """Fire, in place, all that has turned true: at `epoch`, or after a jump in the stretch from it."""
        active = np.flatnonzero(rows[:, -1] == 0)
        for _ in range(limits.EVENT_CASCADE if self.events else 0):
            part = rows[active]
            due = [self._turned_true(part, index, epoch) for index in range(len(self.events))]
            for index, where in enumerate(due):
                if where.any():
                    self._fire(part, index, where, epoch, after_jump)
            rows[active] = part
            active = active[np.any(due, axis=(0, 2)) & (part[:, -1] == 0)]
            if not len(active):
                return
        if self.events:
            raise faults.endless_events(self.chain.problem, int(np.any(due, axis=(1, 2)).argmax()), epoch)

    def _turned_true(self, rows: Array, index: int, epoch: float) -> NDArray[np.bool_]:
        event, bindings = self.events[index], self.chain.bindings(rows, epoch, epoch)
        if not event.by_node:
            totals = self.chain.counts(rows).sum(axis=2, keepdims=True).swapaxes(0, 1)
            bindings |= {state(i): total for i, total in enumerate(totals)} | {SIZE0: self.chain.sizes.sum()}
        holds = (self._conditions[index](bindings)[0] != 0) & self._places[index]
        armed = self.chain.block(rows, "armed")[:, index]
        due: NDArray[np.bool_] = holds & (armed == _READY)
        armed[:] = np.where((armed == _SPENT) | (due & event.once), _SPENT, np.where(holds, _WAITING, _READY))
        return due

    def _fire(
        self, rows: Array, index: int, where: NDArray[np.bool_], epoch: float, after_jump: bool
    ) -> None:
        chain, event = self.chain, self.events[index]
        if after_jump and self._read_clock[index]:
            raise StochepiError(
                f"The master equation cannot do the event {event.name!r}: it fires at a random time and sets "
                "a value from t, which makes the states a continuum. Use simulate()."
            )
        values: list[Any] = self._settings[index](chain.bindings(rows.copy(), epoch, epoch))
        impossible = np.zeros(where.shape, bool)
        for name, value in zip(event.parameters, values, strict=False):
            setting = chain.block(rows, "settings")[:, chain.structure.settable.index(name)]
            np.copyto(setting, value + 0.0, where=where)
        for compartment, value in zip(event.compartments, values[len(event.parameters) :], strict=True):
            count = np.floor(value + 0.5)
            np.copyto(chain.block(rows, "counts")[:, compartment], count, where=where)
            impossible |= where & ~((count >= 0) & (count <= limits.COUNT))
        if event.stop:
            rows[where.any(axis=1) & (rows[:, -1] == 0), -1] = STOPPED
        rows[impossible.any(axis=1) & (rows[:, -1] <= 0), -1] = index + 1

    def fault(self, row: Array, time: float) -> StochepiError:
        """The error for a state that an event has left impossible."""
        counts = self.chain.counts(row[None])[0]
        node = int(((counts >= 0) & (counts <= limits.COUNT)).all(axis=0).argmin())
        return faults.invalid_setting(self.chain.problem, int(row[-1]) - 1, time, node, counts[:, node])
