"""Görtz and Krug (2022): transmission before symptoms, a bound on the peak, and testing and isolation."""

from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

import stochepi as se
from experiments.claims import Claims
from experiments.estimates import Estimate, chance, mean
from experiments.study import DASHED, Study, intervals, method_for, summed

SAIR, RECOVERY, MITIGATION, ISOLATION, GENERAL = (
    se.load(f"sair{variant}") for variant in ("", "-recovery", "-mitigation", "-isolation", "-general")
)
DURATION = 10
R0S = (6, 3, 1.5)
THETAS = np.arange(1, 10) / 10
# What peaks where S = N / R0. Its height is the paper's G(R0), of which each bound is a multiple.
J = "A + xi / (mu + xi) * I"


def rates(r0: float, theta: float) -> dict[str, float]:
    """`theta` is the share of transmission that comes before symptoms."""
    return {"lam": r0 / DURATION, "xi": 1 / (theta * DURATION), "mu": 1 / ((1 - theta) * DURATION)}


def solved(model: se.Model, parameters: dict[str, float] | None = None, rtol: float = 1e-6) -> Any:
    """In shares of the paper's 1e8 people."""
    return se.solve(model, population=1, initial={"A": 1e-8}, parameters=parameters, times=[1e4], rtol=rtol)


def peak_and_bound(r0: float, theta: float, rtol: float = 1e-6) -> tuple[float, float]:
    """The peak of I, and the bound of eq. 30."""
    ode = solved(SAIR, rates(r0, theta), rtol)
    return ode.maximum("I").value, ode.maximum(J).value / (1 - theta + theta / (1 - theta))


def isolated_peak_and_bound(r0: float, theta: float) -> tuple[float, float]:
    """The peak of Q under perfect isolation, and the bound of eq. 42."""
    ode = solved(ISOLATION, rates(r0, theta))
    return ode.maximum("Q").value, ode.maximum("A").value * (1 - theta) / theta


def mitigated(r0: float, eps_I: float, eps_T: float = 0) -> dict[str, float]:
    """At theta = 1/3: the share `eps_T` is found before symptoms, and `eps_I` of the others after."""
    base = rates(r0, 1 / 3)
    return base | {"nu_T": base["xi"] * eps_T / (1 - eps_T), "nu_I": base["mu"] * eps_I / (1 - eps_I)}


def critical_testing(r0: float, eps_I: float) -> float:
    parameters = mitigated(r0, eps_I)
    analysis: Any = se.analyze(MITIGATION, parameters=parameters)
    nu_T = analysis.threshold("nu_T") if analysis.r0 > 1 else 0.0
    return nu_T / (nu_T + parameters["xi"])


def claims() -> Claims:
    yield from _course_claims()
    yield from _single_case_claims()
    yield from _bound_claims()
    yield from _mitigation_claims()
    general = {"mu": 0.1, "mu_A": 0.05, "delta_A": 0.5, "delta_I": 0.9, "eta": 0.3}
    yield "appendix.R0", se.analyze(GENERAL, parameters=general).r0


def _course_claims() -> Claims:
    ode, r0 = solved(SAIR, rtol=1e-10), se.analyze(SAIR).r0
    yield "fig1.R0", r0
    yield "fig1.peak_I", ode.maximum("I").value
    yield "fig1.peak_time", ode.maximum("I").time
    yield "fig1.final_S", ode.at(1000, "S")
    yield "fig1.S_at_peak_J", ode.at(ode.maximum(J).time, "S")
    yield "eq25.peak_J", ode.maximum(J).value
    yield "eq25.conserved", np.ptp(ode.at(np.linspace(0, 1000, 4001), f"{J} + S - log(S) / {r0}")) < 1e-7


def _single_case_claims() -> Claims:
    def without_symptoms(analysis: Any, age: float) -> Any:
        return analysis.infected_period.occupancy(age)["A"] / analysis.infected_period.survival(age)

    slow = {"xi": 0.1, "mu": 0.3}
    equal: Any = se.analyze(SAIR)
    unequal: Any = se.analyze(SAIR, parameters=slow)
    recovering: Any = se.analyze(RECOVERY, parameters=slow | {"mu_A": 0.05})
    yield "eq6.q", unequal.infected_period.survival(5)
    yield "eq8.q", equal.infected_period.survival(5)
    yield "eq14.sigma_limit", without_symptoms(unequal, 100)
    yield "eq19.R0", recovering.r0
    yield "eq20.theta", recovering.transmission_shares["A"]
    yield "eq21.sigma", without_symptoms(recovering, 5)


def _bound_claims() -> Claims:
    yield "fig2.bound", peak_and_bound(6, 0.5)[1]
    yield "fig2.peak_I_R15", peak_and_bound(1.5, 0.5)[0]
    peaks, bounds = np.array([[peak_and_bound(r0, theta) for theta in THETAS] for r0 in R0S]).T
    yield "fig2.left_shape", (np.diff(peaks, axis=0) < 0).all() and (peaks <= bounds).all()
    for name, r0_I in (("R15", 1.5), ("R6", 6)):
        best = minimize_scalar(
            lambda theta, r0_I=r0_I: -peak_and_bound(r0_I / (1 - theta), theta, rtol=1e-10)[1],
            bounds=(0.05, 0.9),
            options={"xatol": 1e-5},
        )
        yield f"fig2.right_argmax_bound_{name}", best.x
    yield "fig2.right_max_peak_I", max(peak_and_bound(3 / (1 - theta), theta)[0] for theta in THETAS)
    yield "eq32.peak_I", solved(RECOVERY).maximum("I").value


def _mitigation_claims() -> Claims:
    yield "eq40.R0", se.analyze(MITIGATION).r0
    yield "eq41.peak_J", solved(MITIGATION).maximum("A + (xi + nu_T) / (xi + mu + nu_I) * I").value
    yield "eq42.peak_M", solved(MITIGATION, {"nu_T": 0}).maximum("M").value
    yield "fig3.eps_T_R6", critical_testing(6, 0.5)
    yield "fig3.eps_T_R15", critical_testing(1.5, 0.25)
    yield "fig4.peak_Q", solved(ISOLATION).maximum("Q").value
    peaks, bounds = np.array([isolated_peak_and_bound(6, theta) for theta in THETAS[2:]]).T
    no_outbreak = isolated_peak_and_bound(6, 0.15)[0] < 1e-6
    yield "fig4.shape", 0 < peaks.argmax() < len(peaks) - 1 and (peaks <= bounds).all() and no_outbreak


def figures(study: Study) -> None:
    with study.figure("fig01", "Fig. 1: SAIR from one case in 1e8 people, in the runs that take off") as ax:
        course = study.course(SAIR, until=80, every=0.25, runs=400)
        course.among(course.runs["R"][:, -1] > 1e4).draw(ax, *"SAIR")
        times = course.ode["S"]["time"].values
        ax.plot(times, solved(SAIR).at(times, J), ":", label="J in the ODE")
    thetas = study.some(np.linspace(0.02, 0.98, 33), 4)

    def draw(ax: Any, label: str, pairs: list[tuple[float, float]], name: str) -> None:
        peaks, bounds = np.transpose(pairs)
        (line,) = ax.plot(thetas, peaks, label=label)
        ax.plot(thetas, bounds, ":", color=line.get_color())
        ax.set(xlabel="share of transmission before symptoms, theta", ylabel=f"peak of {name}, as a share")

    with study.figure("fig02", "Fig. 2: the peak of I and its bound (dotted)", 2) as (left, right):
        for r0 in R0S:
            draw(left, f"R0 = {r0}", [peak_and_bound(r0, theta) for theta in thetas], "I")
            draw(right, f"R0_I = {r0}", [peak_and_bound(r0 / (1 - theta), theta) for theta in thetas], "I")
    with study.figure("fig03", "Fig. 3: the testing that brings R to 1, at theta = 1/3") as ax:
        shares = study.some(np.linspace(0, 0.999, 41), 5)
        for r0 in R0S:
            ax.plot(shares, [critical_testing(r0, share) for share in shares], label=f"R0 = {r0}")
        ax.set(xlabel="share isolated after symptoms, eps_I", ylabel="share found by tests, eps_T")
    with study.figure("fig04", "Fig. 4: the peak of Q under perfect isolation, and its bound (dotted)") as ax:
        for r0 in R0S:
            draw(ax, f"R0 = {r0}", [isolated_peak_and_bound(r0, theta) for theta in thetas], "Q")


def convergence(study: Study) -> None:
    """From one case, in the runs that infect a tenth of the population."""

    def headlines(size: float) -> dict[str, Estimate]:
        def outbreaks(model: se.Model, *sums: str, **parameters: float) -> list[Any]:
            options: dict[str, Any] = {"until": 200, "every": 0.1, "method": method_for(size)}
            runs = se.simulate(model, population=size, parameters=parameters, **options, **study.runs(500))
            took_off = runs["S"].values[:, -1] < 0.9 * size
            return [summed(runs, text)[took_off] / size for text in sums]

        S, A, I = outbreaks(SAIR, *"SAI")
        return {
            "fig1.peak_I": mean(I.max("time")),
            "fig1.final_S": mean(S[:, -1]),
            "eq25.peak_J": mean((A + I / 2).max("time")),
            "eq32.peak_I": mean(outbreaks(RECOVERY, "I")[0].max("time")),
            "eq42.peak_M": mean(outbreaks(MITIGATION, "I + Q", nu_T=0)[0].max("time")),
            "fig4.peak_Q": mean(outbreaks(ISOLATION, "Q")[0].max("time")),
        }

    titles = {
        "fig1.peak_I": "peak of I (Fig. 1)",
        "fig1.final_S": "never infected (Fig. 1)",
        "eq25.peak_J": "peak of J (eq. 25)",
        "eq32.peak_I": "peak of I, silent recovery (eq. 32)",
        "eq42.peak_M": "peak of I + Q, isolation (eq. 42)",
        "fig4.peak_Q": "peak of Q, perfect isolation (Fig. 4)",
    }
    study.convergence(headlines, [1e2, 1e3, 1e4, 1e5, 1e6, 1e8], titles)


def broken_bound(study: Study) -> None:
    """Exact runs from one case, watched at every jump. An outbreak infects a tenth of the population."""
    measures = {"broken": se.measures.reaches("I", "bound * N0"), "cases": se.measures.final_size()}
    rows = []
    for r0 in R0S:
        peak, bound = peak_and_bound(r0, 0.5)
        model = SAIR.replace(parameters=rates(r0, 0.5) | {"bound": bound})
        for size in study.some([1e2, 1e3, 1e4, 1e5, 1e6]):
            runs = se.simulate(model, times=[2000], population=size, measures=measures, **study.runs(2000))
            broken = chance(runs["broken"].where(runs["cases"] > size / 10))
            rows.append({"R0": r0, "size": size, "ode_peak": peak, "bound": bound, "broken": broken})
    table = study.table("broken-bound", rows)
    with study.figure(
        "broken-bound", "Outbreaks in which I passes the bound of eq. 30, at theta = 0.5"
    ) as ax:
        for r0, part in table.groupby("R0", sort=False):
            intervals(ax, part, "size", "broken", f"R0 = {r0:g}")
        ax.set(xlabel="people", ylabel="share of outbreaks", xscale="log")


def outbreak_odds(study: Study) -> None:
    """One case in 1e8 people at R0 = 3. An outbreak is 10,000 cases, at which the run is stopped."""
    model = MITIGATION.replace(events=[{"when": "N0 - S >= 10000", "stop": True}])
    rows = []
    for eps_I in (0, 0.5, 0.9):
        for eps_T in study.some(np.arange(9) / 10):
            parameters = mitigated(3, eps_I, eps_T)
            runs = se.simulate(model, parameters=parameters, times=[1e5], **study.runs(5000))
            analysis = se.analyze(MITIGATION, parameters=parameters)
            row = {
                "eps_I": eps_I,
                "eps_T": eps_T,
                "R": analysis.r0,
                "branching": analysis.outbreak_probability,
            }
            rows.append(row | {"outbreak": chance(1e8 - runs["S"][:, -1] >= 1e4)})
    table = study.table("outbreak-odds", rows)
    with study.figure("outbreak-odds", "Testing and isolation against one case, at R0 = 3", 2) as axes:
        for eps_I, part in table.groupby("eps_I"):
            for ax, x in zip(axes, ("eps_T", "R"), strict=True):
                colour = intervals(ax, part, x, "outbreak", f"eps_I = {eps_I:g}", line="")
                ax.plot(part[x], part["branching"], color=colour, linewidth=0.8)
        r = np.linspace(1, 3)
        axes[1].plot(r, 1 - 1 / r, **DASHED, label="1 - 1/R")
        axes[0].set(xlabel="share found by tests, eps_T", ylabel="chance of an outbreak")
        axes[1].set(xlabel="mitigated reproduction number, R")
        axes[0].figure.supxlabel(
            "Points: exact runs. Lines: the branching process.", fontsize=8, color="0.35"
        )


def run(study: Study) -> None:
    for part in (figures, convergence, broken_bound, outbreak_odds):
        part(study)
