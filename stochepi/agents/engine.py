"""Mesa as an engine, for `simulate(method="mesa")`."""

from __future__ import annotations

import inspect
from functools import partial
from typing import Any

import numpy as np

from stochepi.agents.crowd import MOST_AGENTS, too_many
from stochepi.agents.epidemic import Epidemic
from stochepi.agents.person import Person
from stochepi.agents.process import Order
from stochepi.agents.program import Program
from stochepi.engines.contract import EVENT_LOG, HISTORY, Batch, Engine, Stage
from stochepi.errors import StochepiError, shorten
from stochepi.problem import Problem
from stochepi.problem.rounding import warn_of_rounding

_PASS_OPTIONS = "Write its __init__(self, model, **options) to call super().__init__(model, **options)."


class MesaEngine(Engine):
    """`model_class` is a subclass of Epidemic, a `functools.partial` of one, or a subclass of Person."""

    def __init__(self, problem: Problem, model_class: Any = None, history: bool = False) -> None:
        self.problem, self._given, self._history = problem, model_class, history
        if problem.amounts.sizes.sum() > MOST_AGENTS:
            raise too_many(problem.amounts.sizes.sum())
        if history and problem.structure.kind != "individuals":
            raise StochepiError("history follows the people of a ContactNetwork. Pass one, or leave it out.")
        kind = model_class.func if isinstance(model_class, partial) else model_class
        self._person_class = model_class if _is_subclass(model_class, Person) else None
        self._make = Epidemic if model_class is None or self._person_class else model_class
        if self._make is model_class and not _is_subclass(kind, Epidemic):
            raise StochepiError(
                "mesa_model must be a subclass of stochepi.agents.Epidemic or Person (the class, not an "
                f"instance), not {shorten(model_class)}."
            )
        try:
            inspect.signature(self._make).bind(problem.model, rng=0, _order=None)
        except TypeError as error:
            raise StochepiError(
                f"Cannot make {kind.__name__}: {error}. {_PASS_OPTIONS} Give its own arguments defaults, or "
                "fix them with functools.partial."
            ) from None
        self._program = Program(problem)

    def __reduce__(self) -> tuple[Any, ...]:
        return MesaEngine, (self.problem, self._given, self._history)

    def advance(self, stage: Stage, batch: Batch) -> None:
        seed, draws, control = stage.seed, stage.draws, stage.control
        events: list[tuple[Any, ...]] = []
        history: list[tuple[Any, ...]] = []
        declared = self.problem.structure.events
        rounding = np.zeros((len(declared), 2))
        for row, run in enumerate(batch.runs):
            own = {name: values[row : row + 1] for name, values in draws.items()}
            order = Order(self._program, own, self._history, control, self._person_class)
            epidemic = self._complete(order, np.random.SeedSequence(seed, spawn_key=(run,)))
            if control.cancelled:
                return
            records = np.array(epidemic._records)
            for index, name in enumerate(self.problem.structure.recorded):
                batch.values[name][row] = records[..., index].reshape(batch.values[name].shape[1:])
            events += [(run, *entry) for entry in epidemic._process.events.log]
            history += [(run, *move) for move in epidemic._process.history or ()]
            rounding += epidemic._process.events.rounding
            control.count_run()
        for event, (asked, made) in zip(declared, rounding.tolist(), strict=True):
            warn_of_rounding(event.name, asked, made)
        batch.events = np.array(events, EVENT_LOG)
        batch.history = np.array(history, HISTORY) if self._history else None

    def _complete(self, order: Order, seed: np.random.SeedSequence) -> Epidemic:
        # Given anything but an integer, Mesa seeds its own generator with 31 bits, and runs would repeat.
        rng = int.from_bytes(seed.generate_state(4).astype("<u4").tobytes(), "little")
        epidemic: Epidemic = self._make(self.problem.model, rng=rng, _order=order)
        name = type(epidemic).__name__
        if not hasattr(epidemic, "_process") or epidemic._process.order is not order:
            raise StochepiError(f"{name} does not pass on its keywords. {_PASS_OPTIONS}")
        while epidemic.running:
            done = len(epidemic._records)
            epidemic.step()
            if epidemic.running and len(epidemic._records) == done:
                raise StochepiError(f"{name}.step() does not advance time. Have it call super().step().")
        while len(epidemic._records) < len(self.problem.times):
            epidemic._record()
        return epidemic


def _is_subclass(kind: Any, parent: type) -> bool:
    return isinstance(kind, type) and issubclass(kind, parent)
