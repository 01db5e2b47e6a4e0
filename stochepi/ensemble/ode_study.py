"""A study of the ODE. Scenarios that differ only in numbers are solved together, by one compiled kernel."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from stochepi.engines.contract import EVENT_LOG, Batch, Control
from stochepi.ensemble import settings
from stochepi.ensemble.scenarios import Key
from stochepi.ensemble.study import Piece, Study
from stochepi.errors import StochepiError
from stochepi.problem import Problem
from stochepi.problem.problem import Draws


class OdeStudy(Study):
    """It has one run for each set of draws, or a single one."""

    @property
    def grain(self) -> int:
        return 256 if not self.by_node and not self.gauges.model.events and not self.options else 1

    def check(self, draws: Draws) -> None:
        for points in self._groups(range(len(self.scenarios))):
            try:
                problem = self.problem(self.scenarios[points[0]])
                settings.warn_of_slips(problem, self.options)
                if not draws:
                    settings.check_start(problem, self._numbers(points, {}, 1), whole=False)
                    continue
            except StochepiError:
                pass  # Taking the scenarios singly will say which it is.
            for scenario in map(self.scenarios.__getitem__, points):
                with self.naming(scenario):
                    settings.check_start(self.problem(scenario), draws, whole=False)

    def _groups(self, points: range) -> list[list[int]]:
        groups: dict[Hashable, list[int]] = {}
        for point in points:
            marks = [
                (key, None if _is_number(key, value) else value if isinstance(value, Hashable) else id(value))
                for key, value in self.scenarios[point].items()
            ]
            groups.setdefault(frozenset(marks), []).append(point)
        return list(groups.values())

    def _numbers(self, points: Sequence[int], draws: Draws, runs: int) -> dict[str, Any]:
        """The parameters that differ within a group, with a row for each point and run."""
        numbers = {name: np.tile(drawn, len(points)) for name, drawn in draws.items()}
        for key, value in self.scenarios[points[0]].items():
            if _is_number(key, value):
                numbers[key.name] = np.repeat([float(self.scenarios[p][key]) for p in points], runs)
        return numbers

    def _fill(self, piece: Piece, draws: Draws, control: Control) -> None:
        all_points, runs = piece.chunk
        piece.summaries = [self.new_summaries() for _ in all_points]
        if self.keep == "paths":
            piece.events = [np.empty(0, EVENT_LOG)] * len(all_points)
        for points in self._groups(all_points):
            problem = self.problem(self.scenarios[points[0]])
            numbers = self._numbers(points, draws, len(runs))
            batch = self._solve(problem, points, numbers, len(runs), control)
            if control.cancelled:
                return
            places, shape = np.array(points) - all_points.start, (len(points), len(runs))
            found = batch.values | self.gauges.read(problem, batch, numbers)
            for name, target in (piece.values | piece.measures).items():
                target[places] = found[name].reshape(*shape, *target.shape[2:])
            for k, place in enumerate(places if self.streamed or len(batch.events) else ()):
                rows = range(k * len(runs), (k + 1) * len(runs))
                self.summarise(problem, Batch(runs, batch.part(rows).values), piece.summaries[place])
                if piece.events:
                    first, stop = np.searchsorted(batch.events["run"], [rows.start, rows.stop])
                    piece.events[place] = log = self.gauges.declared_events(batch.events[first:stop])
                    log["run"] += runs.start - rows.start

    def _solve(
        self, problem: Problem, points: Sequence[int], numbers: Mapping[str, Any], runs: int, control: Control
    ) -> Batch:
        from stochepi.meanfield.sweeps import solve_many

        def naming(row: int) -> AbstractContextManager[None]:
            names = [name for name in numbers if name in problem.model.parameters]
            own = {Key("parameters", name): float(numbers[name][row]) for name in names}
            return self.naming(self.scenarios[points[row // runs]] | own)

        return solve_many(problem, numbers, len(points) * runs, self.options.get("rtol"), control, naming)


def _is_number(key: Key, value: Any) -> bool:
    return key.section == "parameters" and isinstance(value, int | float)
