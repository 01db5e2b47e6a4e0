"""Oliveira (2020): transmission before and without symptoms, reopening, and splitting into groups."""

from typing import Any

import numpy as np

import stochepi as se
from experiments.claims import Claims
from experiments.estimates import Estimate, chance, mean
from experiments.study import DASHED, Study, intervals, method_for, summed

SEIR, SEAIR = se.load("oliveira-seir"), se.load("oliveira-seair")
# The paper works in shares. The ODE is the same at any size, so a population of 1 gives them.
SHARES: dict[str, Any] = {"population": 1}
TOWN: dict[str, Any] = {"population": 10_000, "method": "gillespie", "every": 0.1}


def forced(
    model: se.Model, *, close: float, reopen: float, order: int, floor: float, before: float
) -> se.Model:
    """Transmission times `floor`, plus `before` until `close`, plus 1 from `reopen`, in Fourier steps."""
    closed, reopened = (se.policies.fourier_step(time, order=order) for time in (close, reopen))
    return se.policies.distancing(model, f"1 - {floor} - {before} * (1 - {closed}) - {reopened}").replace(
        until=20
    )


EXAMPLE_2 = forced(SEIR, close=1, reopen=5, order=23, floor=0.11, before=0.1)
EXAMPLE_5 = forced(SEAIR, close=2, reopen=7, order=37, floor=0.1, before=1)
STRONG_CARRIERS = {"beta_i": 0.5, "beta_a": 7}


def carriers(share: float) -> dict[str, float]:
    return {"a_a": share, "a_i": 1 - share}


def divided(model: se.Model, groups: int) -> dict[str, float]:
    """The paper's shortcut for equal groups: one population, with every beta divided by their number."""
    return {name: value / groups for name, value in numbers(model).items() if name.startswith("beta")}


def numbers(model: se.Model) -> dict[str, float]:
    return {name: value for name, value in model.parameters.items() if isinstance(value, float)}


def claims() -> Claims:
    yield from _seir_claims()
    yield from _seair_claims()
    yield from _reopening_claims()
    for name in ("seeir", "seeair"):
        yield f"{name}.peak_I", se.solve(se.load(f"oliveira-{name}"), **SHARES).maximum("I").value
    vital = se.solve(se.load("oliveira-seeair-vital"), until=2000, **SHARES)
    yield "seeair_vital.endemic_S", vital.at(2000, "S")


def _seir_claims() -> Claims:
    split = {n: se.solve(SEIR, parameters=divided(SEIR, n), until=200, **SHARES) for n in (1, 2, 3, 4)}
    r0: dict[int, Any] = {n: se.analyze(SEIR, parameters=divided(SEIR, n)).r0 for n in split}
    for figure, n in (("fig2", 1), ("fig3", 2)):
        yield f"{figure}.R0", r0[n]
        yield f"{figure}.final_S", split[n].at(200, "S")
        yield f"{figure}.peak_I", split[n].maximum("I").value
    yield "fig2.peak_time", split[1].maximum("I").time
    yield "fig2.mu", split[1].at(0, "beta_e / (gamma + mu)")
    living = se.solve(SEIR.replace(incidence="frequency"), until=200, **SHARES)
    yield "fig2.final_S_living", living.at(200, "S")
    yield "fig12.final_S", split[3].at(200, "S")
    yield "fig12.I_30", split[3].at(30, "I")
    yield "prop1.dies_out", r0[4] < 1 and len(split[4].peaks("I")) == 1 and split[4].at(200, "E + I") < 1e-9
    yield "sec5.grouping", se.solve(SEIR, population=se.policies.groups(3e4, 3)).maximum("I").value / 3e4
    # Infection meets S only as a factor of contact, so the critical S is the critical factor.
    lemma = {"beta_i": 0.02, "beta_e": 1, "a": 2, "gamma": 0.19}
    scaled = se.policies.distancing(SEIR.replace(parameters={"S_c": 1}), "1 - S_c")
    yield "lemma1.threshold", se.analyze(scaled, parameters=lemma).threshold("S_c")


def _seair_claims() -> Claims:
    def solved(parameters: dict[str, float]) -> Any:
        return se.solve(SEAIR, parameters=parameters, until=100, **SHARES)

    yield "eq4_7.R0", se.analyze(SEAIR).r0
    peaks = [solved(carriers(share)).maximum("I") for share in (0.1, 0.3, 0.5, 0.7, 0.9)]
    yield "fig6.peak_I_aa01", peaks[0].value
    yield "fig6.peak_I_aa09", peaks[-1].value
    yield "fig6.ordering", (np.diff(peaks, axis=0) < 0).all()
    for tenths in (1, 2):
        peak = solved(STRONG_CARRIERS | carriers(tenths / 10)).maximum("I")
        yield f"fig7.peak_I_aa0{tenths}", peak.value
        yield f"fig7.peak_time_aa0{tenths}", peak.time
    yield "fig8.peak_A_aa02", solved(STRONG_CARRIERS).maximum("A").value
    yield "lemma3.A_bound", solved({}).maximum("A - a_a / a_i * I").value <= 0
    quartered = solved(divided(SEAIR, 4))
    condition = quartered.at(0, "(beta_e + (a_i * beta_i + a_a * beta_a) / (gamma_i + mu)) / (a_i + a_a)")
    yield "cor1.one_peak", condition < 1 and len(quartered.peaks("I")) == 1
    for n in (1, 2):
        yield f"fig13.peak_I_n{n}", solved(divided(SEAIR, n)).maximum("I").value


def _reopening_claims() -> Claims:
    ode = se.solve(EXAMPLE_2, **SHARES)
    yield "fig4.n_peaks", len(ode.peaks("I"))
    yield "fig4.final_S", ode.at(20, "S")
    yield "fig5.crossing", ode.crossings(f"(1 - cut) * {se.analyze(SEIR).r0}", 1, direction="up")[0]
    few, many = (se.solve(EXAMPLE_5, parameters=carriers(share), **SHARES) for share in (0.2, 0.8))
    for figure, solution in (("fig4", ode), ("fig10", few), ("fig11", many)):
        first, second = solution.peaks("I")
        yield f"{figure}.first_peak_I", first.value
        yield f"{figure}.second_peak_I", second.value
    yield "fig11.peak_ratio", second.value / first.value
    r0 = f"(1 - cut) * {se.analyze(SEAIR).r0}"
    lowest_open = min(few.minimum(r0, before=1.5).value, few.minimum(r0, after=7.5).value)
    yield "fig9.shape", lowest_open > 2 and few.maximum(r0, after=2.5, before=6.5).value < 1


def figures(study: Study) -> None:
    study.diagram("fig01", "Fig. 1: SEAIR", SEAIR)
    with study.figure("fig02-03-12", "Figs. 2, 3 and 12: the modified SEIR, 10,000 people", 3) as axes:
        for ax, n, until in zip(axes, (1, 2, 3), (12, 25, 50), strict=True):
            study.course(SEIR, parameters=divided(SEIR, n), until=until, **TOWN).draw(ax, *"SEIR")
            ax.set_title(f"betas divided by {n}")
    with study.figure("fig04-05", "Figs. 4 and 5: reopening at t = 5, 10,000 people", 2) as (left, right):
        course = study.course(EXAMPLE_2, **TOWN)
        course.draw(left, *"SEIR")
        _draw_r0(right, course.ode, SEIR, "(1 - cut) * beta_e / (gamma + mu)")
    with study.figure("fig06", "Fig. 6: I as more of the exposed become carriers, 10,000 people") as ax:
        for share in (0.1, 0.3, 0.5, 0.7, 0.9):
            course = study.course(SEAIR, parameters=carriers(share), until=15, **TOWN)
            course.draw(ax, "I", label=f"a_a = {share}")
    with study.figure("fig07-08", "Figs. 7 and 8: very infectious carriers, 10,000 people", 2) as axes:
        for share in (0.1, 0.2):
            course = study.course(SEAIR, parameters=STRONG_CARRIERS | carriers(share), until=15, **TOWN)
            for ax, name in zip(axes, "IA", strict=True):
                course.draw(ax, name, label=f"{name}, a_a = {share}")
    with study.figure("fig09-10-11", "Figs. 9 to 11: closed from t = 2 to 7, 10,000 people", 3) as axes:
        _draw_r0(axes[0], se.solve(EXAMPLE_5), SEAIR)
        for ax, share in zip(axes[1:], (0.2, 0.8), strict=True):
            study.course(EXAMPLE_5, parameters=carriers(share), **TOWN).draw(ax, "I", "A")
            ax.set_title(f"a_a = {share}")
    with study.figure("fig13", "Fig. 13: I in SEAIR when 10,000 people are split") as ax:
        study.course(SEAIR, **TOWN).draw(ax, "I", label="one group")
        halves: dict[str, Any] = TOWN | {"population": se.policies.groups(10_000, 2)}
        study.course(SEAIR, **halves).draw(ax, "I", label="two groups")


def _draw_r0(ax: Any, ode: Any, unforced: se.Model, ratio: str | None = None) -> None:
    times = np.linspace(0, 20, 801)
    ax.plot(times, ode.at(times, "1 - cut") * se.analyze(unforced).r0, label="R0(t)")
    if ratio:
        ax.plot(times, ode.at(times, ratio), label="beta_e(t) / (gamma + mu)")
    ax.axhline(1, color="0.6", linewidth=0.6)
    ax.set(xlabel="time", ylabel="reproduction number")


def convergence(study: Study) -> None:
    def headlines(size: float) -> dict[str, Estimate]:
        def shares(model: se.Model, population: Any = size, **scenario: Any) -> Any:
            options = {"method": method_for(size), "every": 0.05, **study.runs(500), **scenario}
            runs = se.simulate(model, population=population, **options)
            return runs.peak("I")["height"] / size, runs.total("S")[:, -1] / size

        peak, spared = shares(SEIR)
        return {
            "fig2.peak_I": mean(peak),
            "fig2.final_S": mean(spared),
            "fig3.final_S": mean(shares(SEIR, se.policies.groups(size, 2), until=100, every=1)[1]),
            "fig4.second_peak_I": mean(shares(EXAMPLE_2)[0]),
            "fig10.second_peak_I": mean(shares(EXAMPLE_5)[0]),
            "fig13.peak_I_n2": mean(shares(SEAIR, se.policies.groups(size, 2))[0]),
        }

    titles = {
        "fig2.peak_I": "peak of I (Fig. 2)",
        "fig2.final_S": "never infected (Fig. 2)",
        "fig3.final_S": "never infected, two groups (Fig. 3)",
        "fig4.second_peak_I": "peak of I with reopening (Fig. 4)",
        "fig10.second_peak_I": "peak of I with reopening (Fig. 10)",
        "fig13.peak_I_n2": "peak of I, two groups (Fig. 13)",
    }
    study.convergence(headlines, [1e3, 1e4, 1e5, 1e6], titles)


def second_wave(study: Study) -> None:
    """The ODE always has a second wave. Here one counts if it infects a quarter of the population."""
    rows = []
    for example, model, reopening in (("Example 2", EXAMPLE_2, 5), ("Example 5", EXAMPLE_5, 7)):
        for size in study.some([100, 300, 1_000, 3_000, 10_000, 30_000]):
            runs = se.simulate(model, population=size, times=[reopening, 20], **study.runs(1000))
            gone = summed(runs, " + ".join(model.infected))[:, 0] == 0
            wave = runs["S"][:, 0] - runs["S"][:, 1] > size / 4
            rows.append({"example": example, "size": size, "gone": chance(gone), "wave": chance(wave)})
    table = study.table("second-wave", rows)
    with study.figure("second-wave", "Reopening in a finite population, 1% exposed at first", 2) as axes:
        for ax, (example, part) in zip(axes, table.groupby("example"), strict=True):
            intervals(ax, part, "size", "wave", "a second wave")
            intervals(ax, part, "size", "gone", "no case left at reopening")
            ax.axhline(1, **DASHED, label="a second wave in the ODE")
            ax.set(title=example, xlabel="people", ylabel="chance", xscale="log")


def leaky_groups(study: Study) -> None:
    """One case in one group. An outbreak is one that infects a tenth of a group, or of everyone."""

    def spread(size: int, count: int, leak: float) -> dict[str, Any]:
        scenario: dict[str, Any] = {"population": se.policies.groups(size, count, leak=leak)}
        scenario["initial"] = {"E": {0: 1}}
        runs = se.simulate(SEIR, times=[1000], **scenario, **study.runs(2000))
        infected = 1 - runs["S"][:, 0] / (size / count)
        return {
            "groups": count,
            "size": size,
            "leak": leak,
            "R0": (analysis := se.analyze(SEIR, **scenario)).r0,
            "branching": analysis.outbreak_probability,
            "outbreak": chance(infected.mean("node") > 0.1),
            "everywhere": chance((infected > 0.1).all("node")),
        }

    sizes, leaks = study.some([400, 2_000, 10_000]), {2: np.logspace(-5, -1, 5), 4: np.linspace(0, 0.3, 7)}
    rows = [spread(size, n, leak) for n in leaks for size in sizes for leak in study.some(leaks[n])]
    table = study.table("leaky-groups", rows)
    with study.figure("leaky-groups", "One case in groups that leak", 2) as axes:
        for ax, count, outcome in zip(axes, leaks, ("everywhere", "outbreak"), strict=True):
            for size, part in table[table["groups"] == count].groupby("size"):
                intervals(ax, part, "leak", outcome, f"{size:,} people")
            ax.plot(part["leak"], part["branching"], **DASHED, label="infinite groups")
            ax.set_xlabel("share of outside contact that is kept")
        axes[0].set(title="two groups", ylabel="chance of an outbreak in both", xscale="log")
        axes[1].set(title="four groups", ylabel="chance that a tenth are infected")


def errata(study: Study) -> None:
    ratio = se.solve(SEIR, parameters={"mu": 0.1}).at(0, "beta_e / (gamma + mu)")
    offset = forced(SEAIR, close=2, reopen=7, order=37, floor=0.2, before=1)
    first, second = se.solve(offset, parameters=carriers(0.8)).peaks("I")
    evidence = {f"R0 at mu = {mu}": se.analyze(SEIR, parameters={"mu": mu}).r0 for mu in (0, 0.1)}
    evidence["beta_e / (gamma + mu) at mu = 0.1"] = ratio
    evidence["Fig. 11, second peak over first, offset 0.2"] = second.value / first.value
    study.evidence(evidence)


def run(study: Study) -> None:
    for part in (figures, convergence, second_wave, leaky_groups, errata):
        part(study)
