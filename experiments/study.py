"""What the papers share: how many runs to make, and how figures and tables are drawn and kept."""

import itertools
import textwrap
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import stochepi as se
from experiments.estimates import Estimate

T = TypeVar("T")
COLOURS = ("#0072B2", "#E69F00", "#D55E00", "#009E73", "#CC79A7", "#56B4E9", "#332288", "#8C6D31")
DASHED: dict[str, Any] = {"color": "0.1", "linewidth": 0.9, "linestyle": (0, (4, 2.5))}
_STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.limits": (-4, 5),
    "axes.prop_cycle": f"cycler(color={list(COLOURS)})",
    "legend.frameon": False,
    "legend.fontsize": 8,
}
_QUICK_RUNS = 16
# Above this many people in all, runs leap.
_EXACT_UP_TO = 200_000


def method_for(people: float) -> str:
    return "gillespie" if people <= _EXACT_UP_TO else "tau-leap"


@dataclass
class Study:
    """One paper's work. `claims` is its checked table; `cases` and `commuting` are real data, if given."""

    out: Path
    quick: bool
    claims: pd.DataFrame
    cases: pd.Series | None = None
    commuting: Any = None
    _seeds: Iterator[int] = field(default_factory=lambda: itertools.count(1))

    def runs(self, full: int, quick: int = _QUICK_RUNS) -> dict[str, Any]:
        """Keywords for `simulate`. Each ensemble gets the next seed, so that estimates are independent."""
        return {"runs": quick if self.quick else full, "seed": next(self._seeds)}

    def some(self, values: Iterable[T], quick: int = 2) -> list[T]:
        """All the values or, in quick mode, a few from the first to the last."""
        every = list(values)
        places = np.linspace(0, len(every) - 1, min(quick, len(every))).round().astype(int)
        return [every[place] for place in places] if self.quick else every

    def table(self, name: str, rows: Iterable[Mapping[str, Any]]) -> pd.DataFrame:
        """Write rows as CSV. An Estimate under "x" fills the columns x, x_low, x_high and x_runs."""
        frame = pd.DataFrame([dict(_cells(row)) for row in rows])
        frame.to_csv(self.out / f"{name}.csv", index=False, float_format="%.6g")
        return frame

    def evidence(self, values: Mapping[str, Any]) -> None:
        """Numbers that decide between readings of the paper, beyond those among its claims."""
        self.table("errata", [{"quantity": name, "value": value} for name, value in values.items()])

    @contextmanager
    def figure(self, name: str, title: str, panels: int = 1, columns: int = 3) -> Iterator[Any]:
        """The axes of a new figure, or a list of them, saved on leaving."""
        columns = min(columns, panels)
        rows = -(-panels // columns)
        with mpl.rc_context(_STYLE):
            figure = Figure(figsize=(max(6.0, 3.3 * columns + 0.8), 2.6 * rows + 0.7), layout="constrained")
            axes = [figure.add_subplot(rows, columns, k + 1) for k in range(panels)]
            figure.suptitle(title, fontsize=10)
            yield axes if panels > 1 else axes[0]
            explained: list[list[str]] = [[]]
            for ax in axes:
                labels = ax.get_legend_handles_labels()[1]
                if labels not in explained:
                    ax.legend()
                    explained.append(labels)
            figure.savefig(self.out / f"{name}.png", dpi=60 if self.quick else 110)

    def diagram(self, name: str, title: str, model: se.Model) -> None:
        with self.figure(name, title) as ax:
            ax.figure.set_size_inches(8, 4)
            se.flow_diagram(model, ax=ax)

    def course(
        self, model: se.Model, *, runs: int = 200, method: str = "tau-leap", **scenario: Any
    ) -> "Course":
        """One scenario, both run and solved."""
        ensemble = se.simulate(model, method=method, **self.runs(runs), **scenario)
        return Course(ensemble, se.solve(model, **scenario))

    def convergence(
        self,
        headlines: Callable[[float], Mapping[str, Estimate]],
        sizes: Sequence[float],
        titles: Mapping[str, str],
        unit: str = "people",
    ) -> None:
        """Estimates of claims at rising sizes, beside the ODE's values. Both mappings are by claim."""
        claims = self.claims.rename(index=lambda claim: claim.partition(".")[2])
        found = {size: headlines(size) for size in self.some(sizes)}
        rows = [
            {"claim": claim, "paper": claims.at[claim, "paper_value"], "size": size}
            | {"ode": float(claims.at[claim, "computed"]), "estimate": estimates[claim]}
            for claim in titles
            for size, estimates in found.items()
        ]
        table = self.table("convergence", rows)
        title = "Stochastic estimates with 95% intervals, and the ODE (dashed)"
        with self.figure("convergence", title, len(titles), 2 if len(titles) == 4 else 3) as axes:
            for ax, (claim, part) in zip(axes, table.groupby("claim", sort=False), strict=True):
                intervals(ax, part, "size", "estimate")
                ax.axhline(part["ode"].iloc[0], **DASHED)
                ax.set(title=textwrap.fill(titles[claim], 42), xlabel=unit, xscale="log")


@dataclass(frozen=True)
class Course:
    runs: se.Result
    ode: se.Result
    chosen: Any = ...

    def among(self, chosen: Any) -> "Course":
        """Only the runs for which `chosen` is true."""
        return Course(self.runs, self.ode, np.asarray(chosen))

    def draw(
        self, ax: Any, *sums: str, label: str | None = None, node: Any = None, per: float | None = None
    ) -> None:
        """The median and 95% band of each sum of compartments, such as "I + R", with the ODE dashed.

        Curves are shares of the starting population, or of `per`.
        """
        ax.figure.supxlabel("Line: median run. Band: 95% of runs. Dashed: ODE.", fontsize=8, color="0.35")
        unit = per or float(summed(self.ode, " + ".join(self.ode.model.compartments), node)[0])
        for text in sums:
            ode, runs = (summed(result, text, node) / unit for result in (self.ode, self.runs))
            low, median, high = np.quantile(runs[self.chosen], [0.025, 0.5, 0.975], axis=0)
            (line,) = ax.plot(ode["time"], median, label=label or text)
            ax.fill_between(ode["time"], low, high, color=line.get_color(), alpha=0.22, linewidth=0)
            ax.plot(ode["time"], ode, **DASHED)
        ax.set(xlabel="time", ylabel="people" if per == 1 else "share of the population")
        ax.margins(x=0)


def summed(result: se.Result, text: str, node: Any = None) -> Any:
    """A sum such as "I + R", in one node or in all together."""
    names = text.split(" + ")
    return sum(result.total(name) if node is None else result[name].sel(node=node) for name in names)


def intervals(ax: Any, table: pd.DataFrame, x: str, y: str, label: str | None = None, line: str = "-") -> Any:
    """Draw an Estimate's columns as points with error bars, and return their colour."""
    (points,) = ax.plot(table[x], table[y], marker="o", markersize=3.5, linestyle=line, label=label)
    ax.vlines(table[x], table[f"{y}_low"], table[f"{y}_high"], color=points.get_color())
    return points.get_color()


def _cells(row: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    for name, value in row.items():
        if isinstance(value, Estimate):
            yield from zip((name, f"{name}_low", f"{name}_high", f"{name}_runs"), value, strict=True)
        else:
            yield name, value
