"""SEIR by age, from the UK's four contact layers, on one population and on the German districts.

Ages are given as the year at which each band starts. A new process that imports this loads no peer.
"""

import json
import time
from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

import stochepi as se
from experiments.benchmarks.peak_memory import peak_megabytes
from stochepi.arrays import FloatArray
from stochepi.libraries import pd

TWO_AGES, SIXTEEN_AGES, SINGLE_YEARS = (0, 65), range(0, 80, 5), range(85)
GERMAN_AGES = (0, 3, 6, 15, 18, 25, 30, 40, 50, 65, 75)
MUNICH = "9162"
LAYERS = ("home", "school", "work", "community")
# The day from which only this share of the contacts at school is left.
SCHOOLS_CLOSE, SCHOOL_LEFT = 60, 0.2
R0, SIGMA, GAMMA = 2.5, 0.2, 0.2


def labels(ages: Sequence[int]) -> list[str]:
    bands = pairwise(ages)
    return [*(f"{a}-{b - 1}" if b > a + 1 else str(a) for a, b in bands), f"{ages[-1]}+"]


def uk_sizes(data: Path, ages: Sequence[int]) -> FloatArray:
    path = data / "contacts" / "United_Kingdom" / "demographic" / "age_distribution.csv"
    return np.add.reduceat(np.loadtxt(path, delimiter=",", skiprows=1, usecols=1), list(ages))


def uk_layers(data: Path, ages: Sequence[int]) -> dict[str, FloatArray]:
    """Those of Prem et al. (2021) for sixteen ages, and else those of Mistry et al. (2021), merged."""
    study = "prem_2021" if ages == SIXTEEN_AGES else "mistry_2021"
    folder = data / "contacts" / "United_Kingdom" / "contact_matrices" / study
    layers = {name: np.loadtxt(folder / f"contacts_matrix_{name}.csv", delimiter=",") for name in LAYERS}
    if ages == SIXTEEN_AGES:
        return layers
    years, bands, starts = uk_sizes(data, SINGLE_YEARS)[:, None], uk_sizes(data, ages)[:, None], list(ages)
    return {
        name: np.add.reduceat(np.add.reduceat(years * matrix, starts, 0), starts, 1) / bands
        for name, matrix in layers.items()
    }


def seir_by_age(data: Path, ages: Sequence[int], with_vaccine: bool = False, **outputs: str) -> se.Model:
    """R0 is that of the UK. Give `initial`, and a population other than the UK's, when it is run."""
    layers, sizes = uk_layers(data, ages), uk_sizes(data, ages)
    beta = R0 * GAMMA / np.abs(np.linalg.eigvals(np.sum(list(layers.values()), axis=0))).max()
    school = f"1 - {1 - SCHOOL_LEFT:g} * step({SCHOOLS_CLOSE})"
    age = {"labels": labels(ages), "sizes": sizes, "mixing": layers, "scale": {"school": school}}
    strata: dict[str, Any] = {"age": age}
    parameters: dict[str, Any] = {"beta": beta, "sigma": SIGMA, "gamma": GAMMA}
    transitions = {
        "infection": f"S -> E : beta{' * escape' * with_vaccine} * S * contact(I)",
        "onset": "E -> I : sigma * E",
        "recovery": "I -> R : gamma * I",
    }
    if with_vaccine:
        strata["vaccine"] = {"labels": ["none", "dosed"]}
        parameters |= {"uptake": 0.005, "escape": {"by": "vaccine", "values": [1, 0.3]}}
        transitions["dose"] = "S[none] -> S[dosed] : uptake * S[none]"
    return se.Model(
        initial={"S": "rest", "E": 0, "I": 0, "R": 0},
        population=sizes.sum(),
        strata=strata,
        parameters=parameters,
        transitions=transitions,
        outputs=outputs,
    )


def districts_by_age(data: Path, ages: Sequence[int]) -> se.Metapopulation:
    """Within the eleven bands that are published, years are shared as in the UK."""
    folder = data / "mobility" / "germany-districts"
    records = json.loads((folder / "county_current_population.json").read_text())
    published = np.array([[x for key, x in record.items() if "years" in key] for record in records])
    band = np.searchsorted(GERMAN_AGES, SINGLE_YEARS, side="right") - 1
    by_year = published[:, band] * uk_sizes(data, SINGLE_YEARS) / uk_sizes(data, GERMAN_AGES)[band]
    sizes = np.add.reduceat(by_year, list(ages), axis=1).round()
    table = pd.DataFrame(sizes, [str(record["ID_County"]) for record in records], labels(ages))
    commuters = np.loadtxt(folder / "commuter_migration_scaled.txt")
    return se.Metapopulation.from_matrix(commuters, table, coupling="commuting")


def costs(folder: str, ages: Sequence[int], method: str, days: int, output: str) -> dict[str, float]:
    """For a new process, on the districts with a vaccine: the seconds to a first result, and for a run."""
    data = Path(folder)
    run = se.solve if method == "ode" else partial(se.simulate, method=method, seed=1, workers=1)
    request: dict[str, Any] = {"population": districts_by_age(data, ages), "initial": {"I": {MUNICH: 100}}}
    began = time.perf_counter()
    model = seir_by_age(data, ages, with_vaccine=True, new=output)
    run(model, until=1, **request)
    compiled = time.perf_counter()
    result = run(model, until=days, **request)
    ended, kept = time.perf_counter(), sum(result[name].nbytes for name in result)
    return {"first": compiled - began, "run": ended - compiled, "megabytes": peak_megabytes() - kept / 1e6}
