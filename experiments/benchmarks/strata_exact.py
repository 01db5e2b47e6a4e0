"""The cost of an exact jump with ages, against that of plain SEIR on the same population."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import stochepi as se
from experiments.benchmarks import strata_models, work
from experiments.benchmarks.race import Row, duration, timed


def _jump_time(model: se.Model, rounds: int, **request: Any) -> float:
    """Jumps are counted from where people end: the first cases' are too few to matter."""
    jumps = {"E": 1, "I": 2, "R": 3} | ({"dose": 1} if "dose" in model.transitions else {})
    run = partial(se.simulate, model, record=list(jumps), seed=1, workers=1, **request)
    run(until=0)
    seconds, result = min((timed(run) for _ in range(rounds)), key=lambda lap: lap[0])
    return seconds / sum(each * float(result.total(name)[:, -1].sum()) for name, each in jumps.items())


def main(data: Path | None) -> Iterator[Row | str]:
    """On the districts both go from 10 cases in Munich through the whole epidemic, of about 2e8 jumps."""
    if data is None:
        yield "Exact runs with ages are left out: give --data"
        return
    ages, request = strata_models.GERMAN_AGES, {"initial": {"I": {strata_models.MUNICH: 10}}, "until": 400}
    model, districts = strata_models.seir_by_age(data, ages), strata_models.districts_by_age(data, ages)
    ours = _jump_time(model, 1, population=districts, **request)
    plain = _jump_time(se.load("seir"), 1, population=work.german_districts(data), **request)
    yield Row("An exact jump, 11 ages on the 401 districts", "no ages", ours, plain, is_peer=False)
    for bands in (strata_models.SIXTEEN_AGES, strata_models.SINGLE_YEARS):
        model = strata_models.seir_by_age(data, bands, with_vaccine=True)
        each = _jump_time(model, 2, population=1e6, initial={"I": 100}, until=400, runs=2)
        yield f"An exact jump, {len(bands)} ages and a vaccine in one population of 1e6: {duration(each)}"
