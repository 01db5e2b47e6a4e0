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
    bars = axes.barh(
        [row.work for row in shown], [row.ratio - 1 for row in shown], 0.65, left=1, color="#0072b2"
    )
    axes.bar_label(
        bars, [f"{row.ratio:.3g}x {row.other.partition(',')[0]}" for row in shown], padding=4, size=9
    )
    axes.set(xscale="log", xlabel="Speed relative to the fastest peer, one core")
    axes.set_xlim(min(1, *(row.ratio for row in shown)), 5 * max(row.ratio for row in shown))
    axes.xaxis.set_major_formatter("{x:g}x")
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)
