"""The three policies of Gevertz et al., and whether their critical values hold in a finite population.

The paper starts with one case in 100,000. A smaller town starts with one case, which is a larger share, so
each estimate stands beside the ODE from the same start. Estimates are over outbreaks: runs that infect 1%.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import stochepi as se
from experiments.estimates import Estimate, chance, mean, resampled
from experiments.study import DASHED, Study

MODEL = se.load("distancing-6")
LEVEL = 0.5
# Easing starts at the first peak. Near the critical rate, a trough parts that peak from the later one.
FIRST_PEAK, TROUGH = 395, 445
DELAYED = MODEL.replace(parameters={"h2": se.policies.delayed(LEVEL, start="t_c"), "t_c": 0}, until=500)
PERIODIC = MODEL.replace(
    parameters={"h2": se.policies.periodic(LEVEL, on="dt", off="dt"), "dt": 7}, until=360
)
RELAXED = MODEL.replace(
    parameters={"h2": se.policies.relaxed(LEVEL, start="t1", end="t_e"), "t1": FIRST_PEAK, "t_e": 700},
    until=1080,
)


class Question(NamedTuple):
    """`outcome` turns I over time into a number a run; `critical` turns those into the critical value."""

    claim: str
    model: se.Model
    parameter: str
    values: Any
    papers: float
    timeline: dict[str, Any]
    outcome: Callable[[Any], Any]
    critical: Callable[[Any, Any], float]
    labels: tuple[str, str]


def peak(infected: Any) -> Any:
    return infected.max("time")


def rebound(infected: Any) -> Any:
    return peak(infected.sel(time=slice(TROUGH, None))) / peak(infected.sel(time=slice(FIRST_PEAK)))


def medians(outcomes: Any) -> Any:
    return np.ma.median(np.ma.masked_invalid(outcomes), axis=1).filled(np.nan)  # type: ignore[no-untyped-call]


def questions(study: Study) -> list[Question]:
    doubled = 2 * se.solve(DELAYED).maximum("I / N0").value

    def first_doubling(delays: Any, peaks: Any) -> float:
        return float(next(iter(delays[medians(peaks) > doubled]), np.nan))

    def lowest(lengths: Any, peaks: Any) -> float:
        return float(lengths[np.ma.masked_invalid(peaks).mean(axis=1).argmin()])

    def level_rebound(rates: Any, ratios: Any) -> float:
        rising = np.fmax.accumulate(medians(ratios))
        return float(np.interp(1, rising, rates, left=np.nan, right=np.nan))

    def grid(values: Any, papers: float) -> tuple[Any, float]:
        return np.union1d(np.round(study.some(values, 4), 6), [papers]), papers

    easing = RELAXED.replace(parameters={"t_e": f"t1 + {LEVEL} / rate", "rate": 1e-3})
    return [
        Question(
            *("fig11.cid", DELAYED, "t_c", *grid(np.arange(6.0, 23), 15)),
            *({"every": 0.5}, peak, first_doubling, ("delay, days", "peak of I")),
        ),
        Question(
            *("fig15.best_dt", PERIODIC, "dt", *grid(np.arange(11, 21.1, 0.2), 17.6)),
            *({"until": 150, "every": 0.25}, peak, lowest, ("pulse, days", "peak of I")),
        ),
        Question(
            *("fig21.critical_rate", easing, "rate", *grid(np.geomspace(5e-4, 3e-3, 12), 1.65e-3)),
            *({"until": 800}, rebound, level_rebound, ("rate of easing", "later peak over first")),
        ),
    ]


def town(size: float) -> dict[str, Any]:
    return {"population": size, "initial": {"I": max(1, round(1e-5 * size))}}


def outcomes(question: Question, size: float, values: Any, **options: Any) -> Any:
    """Over (value, run), with NaN for a run that is no outbreak."""
    scenario: dict[str, Any] = {**town(size), "record": ["I", "R"], **question.timeline, **options}
    runs = se.sweep(question.model, {question.parameter: values}, **scenario)
    is_outbreak = runs["R"].isel(time=-1) > 0.01 * size
    return question.outcome(runs["I"] / size).where(is_outbreak).values.reshape(len(values), -1)


def run(study: Study) -> None:
    asked = questions(study)
    rows: list[dict[str, Any]] = []
    found: dict[tuple[str, float], Any] = {}

    def headlines(size: float) -> dict[str, Estimate]:
        estimates = {}
        for question in asked:
            values, critical = question.values, question.critical
            runs = found[question.claim, size] = outcomes(
                question, size, values, method="tau-leap", **study.runs(400)
            )
            ode = outcomes(question, size, values, method="ode")
            estimates[question.claim] = resampled(lambda sample: critical(values, sample), runs)  # noqa: B023
            at_papers = values == question.papers
            row = {"claim": question.claim, "size": size, "ode": critical(values, ode)}
            row |= {"critical": estimates[question.claim], "ode_outcome": ode[at_papers].item()}
            rows.append(row | described(runs[at_papers][0]))
        for claim, h2, until in (("fig8.peak_I", 0, 100), ("fig19.peak_I", LEVEL, 1080)):
            scenario: dict[str, Any] = {**town(size), "parameters": {"h2": h2}, "until": until}
            free = se.simulate(MODEL, every=0.25, method="tau-leap", **scenario, **study.runs(400))
            estimates[claim] = mean(peak(free["I"] / size).where(free["R"][:, -1] > 0.01 * size))
        return estimates

    titles = {
        "fig11.cid": "critical delay, days",
        "fig15.best_dt": "best pulse, days",
        "fig21.critical_rate": "critical rate of easing",
        "fig8.peak_I": "peak of I, no distancing",
        "fig19.peak_I": "peak of I, constant distancing",
    }
    study.convergence(headlines, [1e4, 1e5, 1e6, 1e7, 1e8], titles)
    study.table("town", sorted(rows, key=lambda row: row["claim"]))
    draw(study, asked, found)
    # The smallest town is where leaping is least sure, and where exact runs are cheap.
    exact = {q.claim: outcomes(q, 1e4, [q.papers], **study.runs(1000))[0] for q in asked}
    study.table(
        "town-exact", [{"claim": claim, "size": 1e4} | described(runs) for claim, runs in exact.items()]
    )


def described(runs: Any) -> dict[str, Any]:
    """The runs at the paper's own critical value."""
    low, median, high = np.nanquantile(runs, [0.05, 0.5, 0.95]) if np.isfinite(runs).any() else [np.nan] * 3
    spread = {"outcome_5%": low, "outcome_50%": median, "outcome_95%": high}
    return {"outbreak": chance(np.isfinite(runs)), "outcome": mean(runs)} | spread


def draw(study: Study, asked: list[Question], found: dict[tuple[str, float], Any]) -> None:
    with study.figure("town", "The three policies in a town; the grey line is the paper's value", 3) as axes:
        for ax, question in zip(axes, asked, strict=True):
            for (claim, size), runs in found.items():
                if claim == question.claim and size <= 1e6:
                    some = np.isfinite(runs).any(axis=1)
                    low, median, high = np.nanquantile(runs[some], [0.25, 0.5, 0.75], axis=1)
                    ax.plot(question.values[some], median, label=f"{size:,.0f} people")
                    ax.fill_between(question.values[some], low, high, alpha=0.2, linewidth=0)
            ode = outcomes(question, 1e7, question.values, method="ode")
            ax.plot(question.values, ode, **DASHED, label="the paper's ODE")
            ax.axvline(question.papers, color="0.6", linewidth=0.6)
            ax.set(xlabel=question.labels[0], ylabel=question.labels[1])
        axes[0].figure.supxlabel("Line: median outbreak. Band: half of outbreaks.", fontsize=8, color="0.35")
