"""The engine contract for a compiled kernel."""

import hashlib

import numpy as np
from numpy.typing import NDArray

from stochepi.arrays import FloatArray, Records
from stochepi.compiler.native.structs import Fields
from stochepi.engines.contract import EVENT_LOG, HISTORY, Batch, Engine, Segment
from stochepi.engines.shared.driver import KernelDriver, time_fields
from stochepi.engines.shared.state_fields import StateFields
from stochepi.problem.initial import Start
from stochepi.problem.rounding import warn_of_rounding


class CompiledEngine(KernelDriver, Engine):
    def advance(self, segment: Segment, batch: Batch) -> None:
        self.advance_with(segment, batch, {}, history_room=0)

    def advance_with(
        self, segment: Segment, batch: Batch, more: Fields, history_room: int, start: Start | None = None
    ) -> None:
        """A kernel cannot allocate, so if a log overflows the runs are repeated with the room they need."""
        problem, runs, control = self.problem, len(batch.runs), segment.control
        events, start = problem.structure.events, start or segment.first_counts(problem)
        key = _key(segment)
        more = more | time_fields(segment.start, segment.times)
        more |= {"key": key, "label_key": int(key[0]) >> 2, "control": control.flags}
        nodes = problem.nodes if any(event.by_node and not event.table for event in events) else 1
        dated = runs * sum(len(rows.times) for rows in problem.event_rows)
        room = [len(events) * (8 * nodes * runs + 4096) + dated, history_room]
        while True:
            log, history = np.empty((room[0], 4)), np.empty((room[1], 6))
            rounding, needed = np.zeros((len(events) + 1, 2)), np.zeros(2, np.int64)
            if events or history_room:
                more |= {"event_log": log, "event_room": len(log), "rounding": rounding, "logged": needed}
            if history_room:
                more |= {"history": history, "history_room": len(history)}
            states = StateFields(problem, self.built.layout, segment.before, runs)
            self.execute(batch, start, segment.draws, more | states.fields)
            if control.cancelled or (needed[0] <= room[0] and needed[1] <= room[1]):
                break
            control.flags[1] -= runs
            room = np.maximum(room, needed).tolist()
        if events:
            batch.events = _as_records(log[: needed[0]], EVENT_LOG)
        if history_room:
            batch.history = _as_records(history[: needed[1]], HISTORY)
        if segment.keeps_state and not control.cancelled:
            batch.state = states.read(float(segment.times[-1]), segment.number + 1, start)
        warn_of_rounding(events, rounding)


def _key(segment: Segment) -> NDArray[np.uint64]:
    text = hex(segment.seed) + (f" {segment.number}" if segment.number else "")
    return np.frombuffer(hashlib.blake2b(text.encode(), digest_size=32).digest(), np.uint64)


def _as_records(rows: FloatArray, dtype: np.dtype[np.void]) -> Records:
    """Rows that start with a run's number, ordered by it."""
    order = np.argsort(rows[:, 0], kind="stable")
    records = np.empty(len(rows), dtype)
    for column, name in enumerate(dtype.names or ()):
        records[name] = rows[order, column]
    return records
