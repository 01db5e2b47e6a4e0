"""Mesa as an engine, for `simulate(method="mesa")`."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from stochepi.agents.epidemic import Epidemic
from stochepi.agents.person import Person
from stochepi.agents.prepared import PreparedProblem
from stochepi.agents.process import Process, RunSetup
from stochepi.agents.sites import check_size
from stochepi.engines.contract import EVENT_LOG, HISTORY, Batch, Engine, Segment
from stochepi.errors import StochepiError, shorten
from stochepi.problem import Problem
from stochepi.problem.rounding import warn_of_rounding
from stochepi.problem.state import State

_PASS_OPTIONS = "Write its __init__(self, model, **options) to call super().__init__(model, **options)."


class MesaEngine(Engine):
    """`model_class` is a subclass of Epidemic, a `functools.partial` of one, or a subclass of Person.

    Such a class can start from a state. It gives none, since a state would lack its own attributes.
    """

    def __init__(self, problem: Problem, model_class: object = None, history: bool = False) -> None:
        self.problem, self._given, self._history = problem, model_class, history
        check_size(problem.ode_start.sizes.sum(axis=-1).max())
        kind = model_class.func if isinstance(model_class, partial) else model_class
        self._make: Callable[..., Epidemic] = Epidemic
        self._person_class: Callable[..., Person] | None = None
        if isinstance(model_class, type) and issubclass(model_class, Person):
            self._person_class = model_class
        elif isinstance(kind, type) and issubclass(kind, Epidemic):
            self._make = model_class if isinstance(model_class, partial) else kind
            try:
                inspect.signature(self._make).bind(problem.model, rng=0, _order=None)
            except TypeError as error:
                raise StochepiError(
                    f"Cannot make {kind.__name__}: {error}. {_PASS_OPTIONS} Give its own arguments defaults, "
                    "or fix them with functools.partial."
                ) from None
        elif model_class is not None:
            raise StochepiError(
                "mesa_model must be a subclass of stochepi.agents.Epidemic or Person (the class, not an "
                f"instance), not {shorten(model_class)}."
            )
        self._prepared = PreparedProblem(problem)

    def __reduce__(self) -> tuple[object, ...]:
        return MesaEngine, (self.problem, self._given, self._history)

    def advance(self, segment: Segment, batch: Batch) -> None:
        events, history, states, declared = [], [], [], self.problem.structure.events
        rounding = np.zeros((len(declared), 2))
        for row, run in enumerate(batch.runs):
            draws = {name: values[row : row + 1] for name, values in segment.draws.items()}
            before = None if segment.before is None else segment.before.take(slice(row, row + 1))
            process = self._complete(run, replace(segment, draws=draws, before=before))
            if segment.control.cancelled:
                return
            records = np.array(process.records)
            for name, columns in self._prepared.columns.items():
                batch.values[name][row] = records[..., columns].reshape(batch.values[name].shape[1:])
            events += [(run, *entry) for entry in process.events.log]
            history += [(run, *move) for move in process.moves.history or ()]
            rounding += process.events.rounding
            if segment.keeps_state and self._given is None:
                states.append(process.state())
            segment.control.count_run()
        warn_of_rounding(declared, rounding)
        batch.events = np.array(events, EVENT_LOG)
        batch.history = np.array(history, HISTORY) if self._history else None
        batch.state = State.join(states) if states else None

    def _complete(self, run: int, segment: Segment) -> Process:
        seed = np.random.SeedSequence(
            segment.seed, spawn_key=(run, segment.number) if segment.number else (run,)
        )
        # Given anything but an integer, Mesa seeds its own generator with 31 bits, and runs would repeat.
        rng = int.from_bytes(seed.generate_state(4).astype("<u4").tobytes(), "little")
        setup = RunSetup(self._prepared, segment, self._history, self._person_class)
        epidemic = self._make(self.problem.model, rng=rng, _order=setup)
        name = type(epidemic).__name__
        if not hasattr(epidemic, "_process") or epidemic._process.segment is not segment:
            raise StochepiError(f"{name} does not pass on its keywords. {_PASS_OPTIONS}")
        process = epidemic._process
        if process.events.stopped:
            epidemic.running = False
        while epidemic.running:
            done = len(process.records)
            epidemic.step()
            if epidemic.running and len(process.records) == done:
                raise StochepiError(f"{name}.step() does not advance time. Have it call super().step().")
        while len(process.records) < len(segment.times):
            process.record_next()
        return process
