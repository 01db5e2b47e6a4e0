"""The races in one picture."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from experiments.benchmarks.race import Row


def draw(rows: Sequence[Row], path: Path) -> None:
    """For each job, the ratio to whichever peer was fastest at it."""
    closest: dict[str, Row] = {}
    for row in rows:
        if row.is_peer and (row.work not in closest or row.ratio < closest[row.work].ratio):
            closest[row.work] = row
    shown = list(closest.values())[::-1]
    figure = Figure(figsize=(8, 0.32 * len(shown) + 0.8), layout="constrained")
    axes = figure.subplots()
    colours = ["#0072b2" if row.ratio >= 1 else "#d55e00" for row in shown]
    axes.barh([row.work for row in shown], [row.ratio - 1 for row in shown], 0.65, left=1, color=colours)
    for place, row in enumerate(shown):
        # A loss is labelled on the right too, clear of the names.
        label = f"{row.ratio:.3g}x {row.other.partition(',')[0]}"
        axes.text(1.1 * max(row.ratio, 1), place, label, va="center", size=9)
    axes.margins(y=0.01)
    axes.set(xscale="log", xlabel="Speed relative to the fastest peer, one core")
    axes.set_xlim(min(1, *(0.9 * row.ratio for row in shown)), 5 * max(row.ratio for row in shown))
    axes.xaxis.set_major_formatter("{x:g}x")
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)
