"""Lazo and De Cezaro (2020): a plateau made by waves that run round a ring of populations."""

from typing import Any

import networkx as nx
import numpy as np

import stochepi as se
from experiments import brazil
from experiments.claims import Claims
from experiments.estimates import Estimate, chance, mean
from experiments.study import Study, intervals, method_for, summed

MODEL = se.load("lazo-seir").replace(until=600)
WEAK = {"beta_c": 0.001}


def coupled(graph: Any, size: float = 1e6) -> dict[str, Any]:
    """Keywords for a graph with beta within each node, beta_c along each edge, and cases in node 0."""
    population = se.Metapopulation(graph, size=size, scale="beta_c / beta")
    return {"population": population, "initial": {"I": {0: "2e-4 * N0"}}}


def ring(n: int, size: float = 1e6) -> dict[str, Any]:
    return coupled(nx.cycle_graph(n) if n > 1 else nx.empty_graph(1), size)


def vertical_isolation(size: float = 1e6) -> dict[str, Any]:
    population = se.policies.shielding(shielded=size, free=size, between=0.3 / 1.5)
    return {"population": population, "initial": {"I": {"free": "2e-4 * N0"}}, "until": 400}


def width(curves: Any, level: float) -> Any:
    """The days from the first to the last on which each curve is above `level` times its peak."""
    days = curves["time"].where(curves >= level * curves.max("time"))
    return days.max("time") - days.min("time")


def claims() -> Claims:
    yield from _small_ring_claims()
    for n in (1, 10, 20):
        ode = se.solve(MODEL, **ring(n))
        peak = ode.maximum("I / N0").value
        yield f"fig2.peak_mean_I_n{n}", peak
        yield f"fig2.width_n{n}", np.ptp(ode.crossings("I / N0", 0.9 * peak))
        if n != 10:
            yield f"fig2.final_size_n{n}", ode.at(600, "(I + R) / N0")
    yield "fig3.peak_mean_E", ode.maximum("E / N0").value
    yield "fig3.n_peaks_weak", len(se.solve(MODEL, parameters=WEAK, until=800, **ring(20)).peaks("E"))
    yield from brazil.claims()
    ode = se.solve(MODEL, **vertical_isolation())
    for name, node in (("isolated", "shielded"), ("free", "free")):
        yield f"fig5.peak_E_{name}", ode.maximum("E / N0", node=node).value
        yield f"fig5.final_size_{name}", ode.at(400, "(I + R) / N0", node=node)


def _small_ring_claims() -> Claims:
    """The paper counts populations from 1, and the graph from 0."""
    yield "ring.R0", se.analyze(MODEL, **ring(4)).r0
    # The flows out of E and I are multiples of them, so their counts give the integrals.
    ode = se.solve(MODEL, record=[*"SEIR", "onset", "recovery"], **ring(4))
    yield "eq3.conservation", ode.at(600, "(S + E + I + gamma * onset / alpha + recovery) / N0", node=0)
    yield "eq4.S_at_peak", ode.at(ode.maximum("E + I", node=2).time, "S / N0", node=2)
    for node in range(3):
        yield f"fig1.peak_time_I{node + 1}", ode.maximum("I", node=node).time
    yield "fig1.peak_E3", ode.maximum("E / N0", node=2).value
    yield "fig1.peak_mean_E", ode.maximum("E / N0").value
    alone = se.solve(MODEL)
    yield "eq4.isolated", alone.at(alone.maximum("E + I").time, "S / N0")


def figures(study: Study) -> None:
    with study.figure("fig01", "Fig. 1: a ring of four, a million people each; 4 mirrors 2", 3) as axes:
        course = study.course(MODEL, until=200, **ring(4))
        for node, label in enumerate(("1", "2", "3")):
            for ax, name in zip(axes, "EI", strict=False):
                course.draw(ax, name, node=node, label=label)
                ax.set_title(f"{name} by population")
        course.draw(axes[2], "E", "I")
        axes[2].set_title("all together")
    with study.figure("fig02", "Fig. 2: longer rings give a lower, longer plateau", 3) as axes:
        for n in (1, 10, 20):
            course = study.course(MODEL, until=400, **ring(n))
            for ax, text in zip(axes, ("E", "I", "I + R"), strict=True):
                course.draw(ax, text, label=f"n = {n}")
                ax.set_title(text)
    with study.figure("fig03", "Fig. 3: a ring of 20, a million people each", 2) as axes:
        for ax, beta_c in zip(axes, (0.02, 0.001), strict=True):
            study.course(MODEL, parameters={"beta_c": beta_c}, until=800, **ring(20)).draw(ax, "E", "I")
            ax.set_title(f"beta_c = {beta_c}")
    with study.figure("fig05", "Fig. 5: vertical isolation, a million people each", 2) as (left, right):
        shortened: dict[str, Any] = vertical_isolation() | {"until": 140}
        course = study.course(MODEL, **shortened)
        for group in ("shielded", "free"):
            course.draw(right, "I + R", node=group, label=f"I + R, {group}")
            for name in "EI":
                course.draw(left, name, node=group, label=f"{name}, {group}")


def convergence(study: Study) -> None:
    """Over all runs, with the paper's share of first cases: 2 in a population of 10,000."""

    def headlines(size: float) -> dict[str, Estimate]:
        runs = se.simulate(MODEL, every=0.5, method="tau-leap", **ring(20, size), **study.runs(200))
        infectious = runs.total("I") / (20 * size)
        shielding = se.simulate(MODEL, method="tau-leap", **vertical_isolation(size), **study.runs(1000))
        country = se.simulate(
            brazil.MODEL, method="tau-leap", times=[153], **brazil.ring(size), **study.runs(200)
        )
        return {
            "fig2.peak_mean_I_n20": mean(infectious.max("time")),
            "fig2.width_n20": mean(width(infectious, 0.9)),
            "fig2.final_size_n20": mean(summed(runs, "I + R")[:, -1] / (20 * size)),
            "fig4.cumulative_text": mean(summed(country, "I + R")[:, -1] * 1e6 / size),
            "fig5.final_size_isolated": mean(summed(shielding, "I + R", "shielded")[:, -1] / size),
            "fig5.final_size_free": mean(summed(shielding, "I + R", "free")[:, -1] / size),
        }

    titles = {
        "fig2.peak_mean_I_n20": "height of the plateau, n = 20",
        "fig2.width_n20": "days within 90% of that height",
        "fig2.final_size_n20": "ever infected, n = 20",
        "fig4.cumulative_text": "Brazil on day 153, scaled",
        "fig5.final_size_isolated": "ever infected, shielded",
        "fig5.final_size_free": "ever infected, free",
    }
    study.convergence(headlines, [1e4, 1e5, 1e6, 1e7, 1e8], titles, "people in each population")


def plateau_by_chance(study: Study) -> None:
    """A ring of 20 from 20 cases. The wave must be handed on at each step, and a small node can drop it."""
    rows = []
    shown = [1_000, 1_000_000]
    with study.figure("plateau", "A ring of 20 from 20 first cases", 3) as axes:
        for size in shown if study.quick else [300, 1_000, 3_000, 10_000, 100_000, 1_000_000]:
            scenario: dict[str, Any] = ring(20, size) | {"initial": {"I": {0: 20}}, "until": 1000}
            course = study.course(MODEL, method=method_for(20 * size), **scenario)
            reached = (course.runs["R"][:, -1] > 0.2 * size).sum("node")
            rows.append(
                {
                    "size": size,
                    "reached": mean(reached),
                    "all_reached": chance(reached == 20),
                    "days_above_half": mean(width(course.runs.total("I"), 0.5).where(reached > 0)),
                    "ode_days_above_half": float(width(course.ode.total("I"), 0.5)),
                }
            )
            if size in shown:
                ax = axes[shown.index(size)]
                course.draw(ax, "I")
                ax.plot(course.runs.total("I")[0] / (20 * size), linewidth=0.6, label="one run")
                ax.set(title=f"{size:,} people each", xlim=(0, 600))
        table = study.table("plateau", rows)
        intervals(axes[2], table, "size", "all_reached")
        axes[2].set(xlabel="people in each population", ylabel="chance that all 20 have a wave", xscale="log")


def other_graphs(study: Study) -> None:
    """Sixty populations of a million, with about as many links as the ring, and a real network if given."""
    graphs = {
        "ring": nx.cycle_graph(60),
        "small world": nx.newman_watts_strogatz_graph(60, 2, 0.1, seed=1),
        "scale free": nx.barabasi_albert_graph(60, 1, seed=1),
    }
    scenarios = {name: coupled(graph) for name, graph in graphs.items()}
    if study.commuting is not None:
        largest = study.commuting.labels[study.commuting.sizes.argmax()]
        scenarios["commuting"] = {
            "population": study.commuting,
            "initial": {"I": {largest: 200}},
            "until": 400,
        }
    scenarios["one population"] = ring(1)
    rows = []
    with study.figure("graphs", "I on other graphs, from 200 cases in one node") as ax:
        for name, scenario in scenarios.items():
            scenario.setdefault("until", 1000)
            course = study.course(MODEL, runs=100, **scenario)
            course.draw(ax, "I", label=name)
            population = scenario["population"]
            runs, ode = (result.total("I") / population.sizes.sum() for result in (course.runs, course.ode))
            row = {"graph": name, "nodes": len(population), "links": population.weights.nnz - len(population)}
            row |= {"ode_peak": float(ode.max()), "peak": mean(runs.max("time"))}
            row |= {"ode_days_above_half": float(width(ode, 0.5)), "days_above_half": mean(width(runs, 0.5))}
            rows.append(row)
    study.table("graphs", rows)


def errata(study: Study) -> None:
    ode = se.solve(MODEL, record=[*"SEIR", "recovery"], **ring(4))
    study.evidence(
        {
            "Eq. 3 with I as the integrand": ode.at(600, "(S + E + I + recovery) / N0", node=0),
            "Fig. 3, peak of mean E at n = 200": se.solve(MODEL, until=800, **ring(200))
            .maximum("E / N0")
            .value,
        }
    )


def run(study: Study) -> None:
    for part in (figures, brazil.run, convergence, plateau_by_chance, other_graphs, errata):
        part(study)
