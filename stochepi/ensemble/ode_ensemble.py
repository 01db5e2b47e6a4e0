"""Chunks of a sweep of the ODE. Scenarios that differ only in numbers are solved together."""

from collections.abc import Hashable, Sequence
from contextlib import AbstractContextManager

import numpy as np

from stochepi.engines.contract import EVENT_LOG, Batch, Control
from stochepi.ensemble.chunks import ChunkInput, ChunkResult
from stochepi.ensemble.draws import check_start
from stochepi.ensemble.ensemble import Ensemble, summarise
from stochepi.ensemble.scenarios import Key
from stochepi.errors import StochepiError
from stochepi.problem import Problem
from stochepi.problem.problem import Draws


class OdeEnsemble(Ensemble):
    """It has one run for each set of draws, or a single one."""

    @property
    def least_runs(self) -> int:
        return 1 if self.by_node or self.reader.model.events or self.method.rtol else 256

    def check(self, draws: Draws) -> None:
        for points in self._groups(range(len(self.scenarios))):
            try:
                problem = self.problem(points[0])
                problem.warn_of_mistakes()
                if not draws:
                    check_start(problem, self._numbers(points, {}, 1), whole=False)
                    continue
            except StochepiError:
                pass  # Taking the scenarios singly will say which it is.
            for point in points:
                with self.naming(self.scenarios[point]):
                    check_start(self.problem(point), draws, whole=False)

    def _groups(self, points: range) -> list[list[int]]:
        groups: dict[Hashable, list[int]] = {}
        for point in points:
            marks = [
                (key, None if _is_number(key, value) else value if isinstance(value, Hashable) else id(value))
                for key, value in self.scenarios[point].items()
            ]
            groups.setdefault(frozenset(marks), []).append(point)
        return list(groups.values())

    def _numbers(self, points: Sequence[int], draws: Draws, runs: int) -> Draws:
        """The parameters that differ within a group, with a row for each point and run."""
        numbers = {name: np.tile(drawn, len(points)) for name, drawn in draws.items()}
        for key, value in self.scenarios[points[0]].items():
            if _is_number(key, value):
                numbers[key.name] = np.array([self.scenarios[p][key] for p in points], float).repeat(runs)
        return numbers

    def _fill(self, result: ChunkResult, given: ChunkInput, control: Control) -> None:
        all_points, runs = result.chunk
        if self.keep == "paths":
            result.events = [np.empty(0, EVENT_LOG)] * len(all_points)
        for points in self._groups(all_points):
            problem, numbers = self.problem(points[0]), self._numbers(points, given.draws, len(runs))
            batch = self._solve(problem, points, numbers, len(runs), control)
            if control.cancelled:
                return
            places, shape = np.array(points) - all_points.start, (len(points), len(runs))
            found = batch.values | self.reader.read(problem, batch, numbers)
            for name, target in (result.values | result.measures).items():
                target[places] = found[name].reshape(*shape, *target.shape[2:])
            for k, place in enumerate(places if self.streamed else ()):
                rows = range(k * len(runs), (k + 1) * len(runs))
                summarise(problem, Batch(runs, batch.part(rows).values), result.summaries[place])
            if result.events and len(batch.events):
                log = self.reader.declared_events(batch.events)
                cuts = log["run"].searchsorted(np.arange(len(points) + 1) * len(runs)).tolist()
                log["run"] = log["run"] % len(runs) + runs.start
                for place, first, stop in zip(places.tolist(), cuts, cuts[1:], strict=False):
                    result.events[place] = log[first:stop]

    def _solve(
        self, problem: Problem, points: Sequence[int], numbers: Draws, runs: int, control: Control
    ) -> Batch:
        from stochepi.meanfield.sweeps import solve_many

        def naming(row: int) -> AbstractContextManager[None]:
            names = [name for name in numbers if name in problem.overrides]
            own = {Key("parameters", name): float(numbers[name][row]) for name in names}
            return self.naming(self.scenarios[points[row // runs]] | own)

        return solve_many(problem, numbers, len(points) * runs, self.method.rtol, control, naming)


def _is_number(key: Key, value: object) -> bool:
    return key.section == "parameters" and isinstance(value, int | float)
