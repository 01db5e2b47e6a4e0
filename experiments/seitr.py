"""SEITR (Philippines): detection and transmission cuts, and an endemic state that chance never reaches."""

from typing import Any

import numpy as np

import stochepi as se
from experiments.claims import Claims
from experiments.estimates import Estimate, chance, mean
from experiments.study import DASHED, Study, intervals, method_for

MODEL = se.load("seitr")
SIZE = float(MODEL.population or 0)
DETECTING = {"delta": 0.2743}
CENTURY = 36_525
# Births and deaths go on for ever, so a run is stopped once it has nothing more to show.
UNTIL_EXTINCT = MODEL.replace(events=[{"when": "E + I + T <= 0", "stop": True}])


def endemic_state(size: float) -> dict[str, float]:
    return next(point.state for point in se.analyze(MODEL, population=size).equilibria or () if point.endemic)


def critical_cut(delta: float) -> float:
    return se.analyze(MODEL, parameters={"delta": delta}).threshold("lam", between=(-10, 1))


def claims() -> Claims:
    analysis: Any = se.analyze(MODEL)
    yield "dfe.S", analysis.disease_free["S"]
    yield "fig2.R0_high", analysis.r0
    yield "fig2.R0_low", se.analyze(MODEL, parameters=DETECTING).r0
    yield "thm2.growth_rate", analysis.growth_rate
    yield "fig3.critical_delta", analysis.threshold("delta")
    yield "fig3.slope", (critical_cut(0.09) - critical_cut(0.01)) / 0.08

    fading = se.solve(MODEL, parameters=DETECTING, until=1000)
    lyapunov = fading.at(np.arange(201), "alpha * E + (alpha + mu) * I")
    yield "fig2.dies_out", (np.diff(lyapunov) < 0).all() and fading.at(1000, "E + I") < 1e-6

    ode = se.solve(MODEL, until=600_600, every=600)
    peak = ode.maximum("I", before=600)
    yield "fig2.peak_I", peak.value
    yield "fig2.peak_time", peak.time
    yield "fig2.trough", np.log10(ode.minimum("I", after=600, before=30_600).value)
    for name, amount in endemic_state(SIZE).items():
        # The claim is that the long run ends at the equilibrium, so the two must agree to count.
        reached = ode.at(600_600, name)
        yield f"endemic.{name}", reached if np.isclose(reached, amount, rtol=1e-4) else np.nan


def figures(study: Study) -> None:
    study.diagram("fig01", "Fig. 1: SEITR", MODEL)
    with study.figure("fig02", "Fig. 2: 19 million people and 100 first cases", 2) as (left, right):
        study.course(MODEL, parameters=DETECTING, until=150).draw(left, *"EITR", per=1)
        left.set_title("delta = 0.2743: R0 = 0.5")
        study.course(MODEL).draw(right, *"EITRS")
        right.set_title("delta = 0.0127: R0 = 2")
    with study.figure("fig03", "Fig. 3: the controls that bring R0 below 1") as ax:
        deltas = np.linspace(0, se.analyze(MODEL).threshold("delta"), 5)
        cuts = [critical_cut(delta) for delta in deltas]
        ax.fill_between([0, 1], 1, color="C0", alpha=0.2, linewidth=0, label="R0 < 1")
        ax.fill_between(deltas, cuts, color="C2", linewidth=0, label="R0 > 1")
        ax.set(xlabel="detection rate, delta", ylabel="cut in transmission, lam", xlim=(0, 1), ylim=(0, 1))


def from_endemic_state(size: float) -> dict[str, Any]:
    """Deaths from the disease keep the endemic total below the size that sets births and contact."""
    state = {name: round(amount) for name, amount in endemic_state(size).items()}
    ode = se.solve(MODEL, population=size, until=0)
    parameters = {name: ode.at(0, name) for name in ("A", "beta0")}
    return {"population": sum(state.values()), "initial": state, "parameters": parameters}


def convergence(study: Study) -> None:
    """Counts are scaled to the paper's population, and waves are those that take off."""

    def headlines(size: float) -> dict[str, Estimate]:
        runs = se.simulate(MODEL, population=size, every=0.25, method=method_for(size), **study.runs(500))
        peak = runs.peak("I")
        peak = peak.where(peak["height"] > 0.01 * size)
        decade = {"until": CENTURY / 10, "every": 10, "method": "tau-leap", **study.runs(300)}
        endemic = se.simulate(MODEL, **from_endemic_state(size), **decade)
        return {
            "fig2.peak_I": mean(peak["height"] * SIZE / size),
            "fig2.peak_time": mean(peak["time"]),
            "endemic.I": mean(endemic["I"].mean("time") * SIZE / size),
        }

    titles = {
        "fig2.peak_I": "peak of I, scaled to 19 million",
        "fig2.peak_time": "day of the peak",
        "endemic.I": "I over ten years from the endemic state, scaled to 19 million",
    }
    study.convergence(headlines, [round(SIZE * factor) for factor in (0.01, 0.1, 1, 10)], titles)


def fade_out(study: Study) -> None:
    """In the ODE the infection returns from a trough of 1e-85 cases. Whole people cannot do that."""
    rows = []
    for size in study.some([1e5, 1e6, SIZE, 1e8, 1e10]):
        runs = se.simulate(
            UNTIL_EXTINCT,
            population=size,
            times=[12_000],
            measures=["extinction_time", "final_size"],
            method=method_for(size),
            **study.runs(1000),
        )
        wave = runs["final_size"] > 0.1 * size
        ode = se.solve(MODEL, population=size, until=2000)
        rows.append(
            {
                "size": size,
                "survives": chance(runs["extinction_time"].isnull().where(wave)),
                "last_day": mean(runs["extinction_time"].where(wave)),
                "latest": float(runs["extinction_time"].max()),
                "ode_below_one": ode.crossings("E + I + T", 1, direction="down")[-1],
            }
        )
    table = study.table("fade-out", rows)
    with study.figure("fade-out", "After the first wave", 2) as (left, right):
        study.course(MODEL, until=1100).draw(left, "E + I + T", per=1)
        left.set(title="19 million people", yscale="log", ylim=(1e-3, 1e7), xlabel="day")
        intervals(right, table, "size", "last_day", "mean day of the last case")
        right.plot(table["size"], table["ode_below_one"], **DASHED, label="the ODE falls below one case")
        right.set(xlabel="people", ylabel="day", xscale="log")


def persistence(study: Study) -> None:
    """Started at the endemic state, for how long does the infection last? Exact runs, fewer as they grow."""
    rows = []
    for size in [1e6, 2e6] if study.quick else [5e5, 1e6, 2e6, 3e6, 5e6, 1e7, SIZE]:
        scenario = from_endemic_state(size) | study.runs(min(400, round(6e8 / size)))
        runs = se.simulate(UNTIL_EXTINCT, times=[CENTURY], measures=["extinction_time"], **scenario)
        ends = runs["extinction_time"].fillna(np.inf)
        row = {"size": size, "endemic_I": scenario["initial"]["I"]}
        rows.append(row | {f"lasts_{years}": chance(ends > years * CENTURY / 100) for years in (25, 100)})
    table = study.table("persistence", rows)
    with study.figure("persistence", "Starting from the endemic state") as ax:
        for years in (25, 100):
            intervals(ax, table, "size", f"lasts_{years}", f"{years} years")
        ax.axvline(SIZE, color="0.6", linewidth=0.6, label="the paper's population")
        ax.set(xlabel="people", ylabel="chance that infection lasts", xscale="log")


def run(study: Study) -> None:
    for part in (figures, convergence, fade_out, persistence):
        part(study)
