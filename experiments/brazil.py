"""Lazo and De Cezaro's Fig. 4: Brazil as a ring of 200 populations, against its reported cases."""

from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd

import stochepi as se
from experiments.claims import Claims
from experiments.estimates import mean
from experiments.study import Study, summed

MODEL = se.load("lazo-seir").replace(parameters={"beta_c": 0.01, "gamma": 1.004}, until=175)
CAPTION = {"beta": 1.51, "gamma": 1, "alpha": 1 / 5.2}
DAY_ZERO = pd.Timestamp("2020-02-26")
# 28 July 2020, the day on which the paper's claims are read.
LAST_DAY = 153
COLUMN = "totalCasesMS"
# By then the waves have gone so short a way that a ring of this many has the same cases, at less cost.
REACHED = 24


def ring(size: float = 1e6, n: int = 200) -> dict[str, Any]:
    population = se.Metapopulation(nx.cycle_graph(n), size=size, scale="beta_c / beta")
    return {"population": population, "initial": {"I": {0: "2e-4 * N0"}}}


def read_cases(path: Path) -> pd.Series:
    """The Ministry of Health's cumulative cases by day of the model, from a table of wcota/covid19br."""
    try:
        table = pd.read_csv(path)
        table = table[table["state"] == "TOTAL"] if "state" in table else table
        days = (pd.to_datetime(table["date"], format="ISO8601") - DAY_ZERO).dt.days
        cases = pd.Series(table[COLUMN].to_numpy(float), days).dropna().sort_index().loc[0 : MODEL.until]
    except (KeyError, ValueError) as error:
        fault = f"it has no column {error}" if isinstance(error, KeyError) else str(error).splitlines()[0]
        raise se.StochepiError(
            f"Cannot read {path}: {fault}. Give a CSV with the columns date (as 2020-02-26) and {COLUMN}."
        ) from None
    if not cases.index.is_unique or not cases.get(LAST_DAY, 0) > 0:
        raise se.StochepiError(f"{path} must have one national row a date, with cases on 2020-07-28.")
    return cases


def implicit_euler(step: float, until: float) -> Any:
    """The paper's backward differences: x = previous + step * f(x), one step after another.

    That x is where x' = f(x) + (previous - x) / step comes to rest. So the model is given those flows, and
    an event takes the next step each time that it has settled, which it does at a rate near 1 / step.
    """
    names, settling = MODEL.compartments, 12 * step
    relaxing = MODEL.replace(
        parameters={f"last_{name}": 0 for name in names},
        transitions={f"to_{name}": f"-> {name} : last_{name} / {step}" for name in names}
        | {f"from_{name}": f"{name} -> : {name} / {step}" for name in names},
        events=[
            {
                "when": f"pulse({settling / 2}, {settling / 2})",
                "set": {f"last_{name}": name for name in names},
                "scope": "node",
            }
        ],
    )
    return se.solve(relaxing, times=[settling * until / step], rtol=1e-5, **ring(n=REACHED))


def claims() -> Claims:
    ode = se.solve(MODEL, **ring())
    yield "fig4.I_175", ode.at(175, "I")
    yield "fig4.cumulative_text", ode.at(LAST_DAY, "I + R")
    yield "fig4.cumulative_caption", se.solve(MODEL, parameters=CAPTION, **ring()).at(LAST_DAY, "I + R")
    yield "fig4.cumulative_euler", float(summed(implicit_euler(0.5, LAST_DAY), "I + R")[-1])


def run(study: Study) -> None:
    course = study.course(MODEL, **ring())
    exact = se.simulate(MODEL, **ring(), **study.runs(24, 2))
    ode, rows = summed(course.ode, "I + R"), []
    for runs in (course.runs, exact):
        cases = summed(runs, "I + R").sel(time=LAST_DAY)
        rows.append({"method": runs.method, "cases": mean(cases), "sd": float(cases.std(ddof=1))})
    study.table("brazil", rows)
    with study.figure("fig04", "Fig. 4: Brazil as a ring of 200 populations of a million", 2) as axes:
        for ax, text in zip(axes, ("I", "I + R"), strict=True):
            course.draw(ax, text, label="leaping", per=1)
            ax.plot(summed(exact, text)[0], linewidth=0.8, label="one exact run")
            ax.set(title=text, xlabel="days from 26 February 2020")
        if study.cases is not None:
            daily = study.cases.diff() / study.cases.index.to_series().diff()
            for ax, reported in zip(axes, (daily, study.cases), strict=True):
                ax.plot(reported, ".", markersize=2.5, label="reported")
            axes[0].set_title("I, and new cases a day")
    if study.cases is not None:
        report_error(study, study.cases, ode.to_series(), summed(course.runs, "I + R"))


def report_error(study: Study, reported: pd.Series, ode: pd.Series, runs: Any) -> None:
    low, high = (runs.quantile(level, "run").to_series() for level in (0.025, 0.975))
    days = pd.DataFrame({"reported": reported, "ode": ode, "low": low, "high": high}).dropna()
    days["error"] = days["ode"] / days["reported"].where(days["reported"] > 0) - 1
    study.table("brazil-cases", days.rename_axis("day").reset_index().to_dict("records"))
    fitted, last = days.loc[:LAST_DAY], days.loc[LAST_DAY]
    inside = fitted["reported"].between(fitted["low"], fitted["high"])
    print(
        f"Brazil, day {LAST_DAY}: reported {last['reported']:,.0f}, ODE {last['ode']:,.0f} "
        f"({last['error']:+.1%}).\n"
        f"Up to then: RMS error {np.sqrt(((fitted['ode'] - fitted['reported']) ** 2).mean()):,.0f} cases; "
        f"{inside.sum()} of {len(fitted)} days within the band of 95% of runs."
    )
