"""Gevertz, Greene, Sanchez-Tapia and Sontag (2020): how to start, pulse and end distancing."""

from typing import Any

import numpy as np
from scipy.optimize import brentq, minimize_scalar

import stochepi as se
from experiments import town
from experiments.claims import Claims
from experiments.study import Study
from experiments.town import DELAYED, FIRST_PEAK, LEVEL, MODEL, PERIODIC, RELAXED, TROUGH

SEVEN, REDUCED = se.load("distancing-7"), se.load("distancing-reduced")
# The paper works in shares. The ODE is the same at any size, so a population of 1 gives them.
SHARES: dict[str, Any] = {"population": 1}


def solved(model: se.Model, until: float | None = None, **parameters: float) -> Any:
    end = until or model.until
    assert end is not None
    return se.solve(model, parameters=parameters, times=[end], **SHARES)


def r0(immune: float = 0, model: se.Model = MODEL, **parameters: float) -> Any:
    return se.analyze(model, parameters=parameters, immune=immune).r0


def peaks(model: se.Model, name: str, values: Any, **parameters: float) -> Any:
    """The height and time of the ODE's peak of I, over the values of one parameter."""
    scenario: dict[str, Any] = {"parameters": parameters, "every": 0.05, "record": ["I"], **SHARES}
    return se.sweep(model, {name: values}, method="ode", **scenario).peak("I")


def claims() -> Claims:
    yield from _r0_claims()
    yield from _constant_claims()
    yield from _delay_claims()
    yield from _pulse_claims()
    yield from _relaxation_claims()


def _r0_claims() -> Claims:
    yield "eq34.gamma_AI", solved(MODEL).at(0, "1 / (6.2 * f)")
    yield "R0.h0", r0()
    yield "R0.h05", r0(h2=LEVEL)
    for claim in ("fig3.immune_threshold", "eq94.threshold"):
        yield claim, se.analyze(MODEL, parameters={"h2": LEVEL}).herd_immunity
    formula: Any = se.analyze(MODEL, parameters={"h2": LEVEL}).r0_formula
    symbols = {symbol.name: symbol for symbol in formula.free_symbols}
    ode, h2 = solved(MODEL, gamma_IR=0.048), symbols.pop("h2")
    by_h2 = formula.subs({symbol: ode.at(0, name) for name, symbol in symbols.items()})
    yield "fig4.second_derivative", float(by_h2.diff(h2, 2).subs(h2, 0))
    yield "fig4.R0_limit", r0(h2=1e5)
    yield "fig5.R0_f821", r0(f=0.821)
    yield "fig5.R0_f570", r0(f=0.57)
    ratios = [r0(h2=rate, f=0.821) / r0(h2=rate, f=0.57) for rate in (0, 0.25, 0.5, 1)]
    yield "fig5.sensitivity", (np.diff(ratios) > 0).all()
    yield "fig6.R0", r0(0.25, h2=LEVEL, beta_A=0.4)
    for percent in (0, 25):
        analysis = se.analyze(MODEL, parameters={"eps": 0}, immune=percent / 100)
        yield f"fig7.h2_critical_immune{percent}", analysis.threshold("h2")
    yield "fig7.eps_critical", se.analyze(MODEL, parameters={"h2": 1}).threshold("eps")
    yield "appendixA2.R0", r0(model=SEVEN, h2=LEVEL, p=0.8)
    yield "appendixD.R0", r0(model=REDUCED, h2=LEVEL)


def _constant_claims() -> Claims:
    free, held = solved(MODEL), solved(MODEL, 1080, h2=LEVEL)
    for figure, ode in (("fig8", free), ("fig19", held)):
        yield f"{figure}.peak_I", ode.maximum("I").value
        yield f"{figure}.peak_time", ode.maximum("I").time
    yield "fig8.peak_infected", free.maximum("A_N + A_D + I").value
    yield "fig8.R_70", free.at(70, "R")
    yield "fig8.deaths", free.at(180, "N0 - N")
    yield "fig19.R_395", held.at(395, "R")
    yield "eq32.distanced", se.solve(MODEL, parameters={"h2": 1}, initial={"I": 0}).at(50, "S_D / N0")
    yield "fig1.reduces_to_six", solved(SEVEN, 1080, h2=LEVEL).maximum("I").value
    yield "appendixD.peak_I", solved(REDUCED, 3000, h2=LEVEL).maximum("I").value


def _delay_claims() -> Claims:
    for delay in (5, 15, 17, 20, 24, 25):
        peak = solved(DELAYED, t_c=delay).maximum("I")
        yield f"fig10.peak_I_tc{delay}", peak.value
        if delay in (5, 15):
            yield f"fig11.peak_time_tc{delay}", peak.time
    heights = peaks(DELAYED, "t_c", range(36))["height"].values
    yield "fig11.cid", int(np.argmax(heights > 2 * heights[0]))


def _pulse_claims() -> Claims:
    odes = {dt: solved(PERIODIC, dt=dt) for dt in (7, 14, 17, 21, 28)}
    tops = {dt: ode.maximum("I") for dt, ode in odes.items()}
    yield "fig13.peak_I_dt7", tops[7].value
    yield "fig13.peak_I_dt17", tops[17].value
    alike = all(45 < tops[dt].time < 65 and ode.at(360, "R") > 0.93 for dt, ode in odes.items())
    yield "fig13.summary", alike and all(tops[7].value < tops[dt].value for dt in (14, 21, 28))
    best = solved(PERIODIC, dt=17.6)
    yield "fig14.n_peaks", len(best.peaks("I"))
    yield "fig14.peak_I_dt176", best.maximum("I").value
    yield "fig15.peak_I_dt20", solved(PERIODIC, dt=20).maximum("I").value
    near = float(peaks(PERIODIC, "dt", np.arange(1, 70.1, 0.5))["height"].idxmin("dt"))
    refined = minimize_scalar(
        lambda dt: solved(PERIODIC, 150, dt=dt).maximum("I").value,
        bounds=(near - 0.5, near + 0.5),
        options={"xatol": 1e-3},
    )
    yield "fig15.best_dt", refined.x


def _relaxation_claims() -> Claims:
    sudden, slow = (solved(RELAXED, 360, t1=60, t_e=end) for end in (60, 360))
    yield "fig17.peak_delay_te60", sudden.maximum("I").time - solved(MODEL).maximum("I").time
    yield "fig18.peak_I_te360", slow.maximum("I").value
    yield "fig17.R_te360", slow.at(360, "R")
    odes = [solved(RELAXED, t_e=end) for end in (400, 500, 600, 800)]
    yield "fig20.peak_I_te400", odes[0].maximum("I").value
    waves = [ode.maximum("I").value > 1.01 * ode.at(FIRST_PEAK, "I") for ode in odes]
    yield "fig20.second_wave", waves == [True, True, True, False]

    def excess(end: float) -> float:
        ode = solved(RELAXED, t_e=end)
        return float(ode.maximum("I", after=TROUGH).value - ode.at(FIRST_PEAK, "I"))

    yield "fig21.critical_rate", LEVEL / (brentq(excess, 600, 800, xtol=1e-2) - FIRST_PEAK)


def r0_figures(study: Study) -> None:
    rates = study.some(np.linspace(0, 1, 31) ** 2, 5)

    def contours(ax: Any, name: str, values: Any, immune: float = 0) -> None:
        values = study.some(values, 4)
        grid = [[r0(**{"immune": immune, "h2": h2, name: value}) for h2 in rates] for value in values]
        shading = ax.contourf(rates, values, grid, [0, 0.5, 1, 1.5, 2, 3, 4, 6, 8], extend="max")
        ax.contour(rates, values, grid, [1], colors="white", linewidths=1.5)
        ax.figure.colorbar(shading, label="R0")
        ax.set(xlabel="h2", ylabel=name)

    with study.figure("fig03", "Fig. 3: R0 by distancing and immune share; white is R0 = 1") as ax:
        contours(ax, "immune", np.linspace(0, 1, 21))
    with study.figure("fig04", "Fig. 4: how R0 responds to distancing", 3) as axes:
        table = [se.analyze(MODEL, parameters={"h2": h2}).sensitivity("h2").loc["h2"] for h2 in rates]
        axes[0].plot(rates, [r0(h2=h2) for h2 in rates])
        for ax, column in zip(axes[1:], ("derivative", "elasticity"), strict=True):
            ax.plot(rates, [row[column] for row in table])
        for ax, label in zip(axes, ("R0", "dR0 / dh2", "d ln R0 / d ln h2"), strict=True):
            ax.set(xlabel="h2", ylabel=label)
    with study.figure("fig05-06-07-22-23-24", "Figs. 5 to 7 and 22 to 24: R0; white is R0 = 1", 6) as axes:
        ranges = {"f": np.linspace(0, 1, 11), "beta_A": np.linspace(0, 1, 21), "eps": np.linspace(0, 0.4, 17)}
        for row, immune in enumerate((0, 0.25)):
            for ax, (name, values) in zip(axes[3 * row :], ranges.items(), strict=False):
                contours(ax, name, values, immune)
                ax.set_title(f"immune share {immune}")


def policy_figures(study: Study) -> None:
    def family(
        axes: Any, sums: Any, model: se.Model, name: str, values: Any, until: float, **fixed: float
    ) -> None:
        for value in values:
            course = study.course(model, parameters={name: value, **fixed}, until=until)
            for ax, text in zip(axes, sums, strict=True):
                course.draw(ax, text, label=f"{name} = {value}")
                ax.set_title(text)

    def response(axes: Any, model: se.Model, name: str, values: Any, **fixed: float) -> Any:
        peak = peaks(model, name, study.some(values, 12), **fixed)
        for ax, key, label in zip(axes, ("height", "time"), ("peak of I", "day of the peak"), strict=False):
            ax.plot(peak[name], peak[key])
            ax.set(xlabel=name, ylabel=label)
        return peak

    with study.figure("fig08-19", "Figs. 8 and 19: 10 million people", 2) as axes:
        for ax, h2, until in zip(axes, (0, LEVEL), (180, 1080), strict=True):
            study.course(MODEL, parameters={"h2": h2}, until=until).draw(ax, *MODEL.compartments)
            ax.set_title(f"h2 = {h2}")
    with study.figure("fig09-12-16", "Figs. 9, 12 and 16: the three policies", 3) as axes:
        days = np.linspace(0, 120, 961)
        odes = solved(DELAYED, t_c=15), solved(PERIODIC, dt=17.6), solved(RELAXED, t1=60, t_e=100)
        for ax, ode, title in zip(axes, odes, ("delayed", "periodic", "relaxed"), strict=True):
            ax.plot(days, ode.at(days, "h2"))
            ax.set(title=title, xlabel="time", ylabel="h2")
    with study.figure(
        "fig10-11", "Figs. 10 and 11: distancing from day t_c, 10 million people", 4, 2
    ) as axes:
        family(axes[:2], "IR", DELAYED, "t_c", (5, 15, 17, 20, 25), 360)
        response(axes[2:], DELAYED, "t_c", np.arange(0, 35.1, 0.25))
    with study.figure("fig13", "Fig. 13: dt days on and dt days off, 10 million people", 4, 2) as axes:
        family(axes, ("I", "R", "S_N + S_D", "S_D"), PERIODIC, "dt", (7, 14, 17, 21, 28), 180)
    with study.figure("fig14-15", "Figs. 14 and 15: the best pulse, 10 million people", 3) as axes:
        family(axes[:1], "I", PERIODIC, "dt", (16, 17, 17.6, 18, 19), 160)
        response(axes[1:], PERIODIC, "dt", np.arange(1, 70.05, 0.1))
    early = RELAXED.replace(until=360)
    with study.figure(
        "fig17-18", "Figs. 17 and 18: easing from day 60 to t_e, 10 million people", 4, 2
    ) as axes:
        family(axes[:2], "IR", early, "t_e", (60, 120, 180, 360), 360, t1=60)
        response(axes[2:], early, "t_e", range(60, 361, 5), t1=60)
    with study.figure(
        "fig20-21", "Figs. 20 and 21: easing from day 395 to t_e, 10 million people", 4, 2
    ) as axes:
        family(axes[:2], "IR", RELAXED, "t_e", (400, 500, 600, 800), 1080)
        peak = response(axes[2:3], RELAXED, "t_e", range(400, 1081, 5))
        axes[3].semilogx(LEVEL / (peak["t_e"] - FIRST_PEAK), peak["height"])
        axes[3].set(xlabel="rate of easing", ylabel="peak of I")


def errata(study: Study) -> None:
    rounded = solved(MODEL, gamma_IR=0.048), solved(MODEL, 1080, gamma_IR=0.048, h2=LEVEL)
    evidence = {
        "R0 at gamma_AI = 0.248": r0(gamma_AI=0.248),
        "Fig. 8, deaths at gamma_IR = 0.048": rounded[0].at(180, "N0 - N"),
        "Fig. 19, day of the peak at gamma_IR = 0.048": rounded[1].maximum("I").time,
        "Fig. 19, peak at beta_A = 0.8494, eps = 0.1237": (
            solved(MODEL, 1080, h2=LEVEL, beta_A=0.8494, eps=0.1237).maximum("I").value
        ),
        "Fig. 20, peak at t_e = 395": solved(RELAXED, t_e=395).maximum("I").value,
    }
    for immune in (0, 0.25):
        analysis = se.analyze(MODEL, parameters={"eps": 0.015}, immune=immune)
        evidence[f"Fig. 7, critical h2 at eps = 0.015, immune {immune}"] = analysis.threshold("h2")
    study.evidence(evidence)


def run(study: Study) -> None:
    study.diagram("fig01", "Fig. 1: seven compartments", SEVEN)
    study.diagram("fig02", "Fig. 2: six compartments", MODEL)
    for part in (r0_figures, policy_figures, errata, town.run):
        part(study)
