"""What `compare` found."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from stochepi.comparison import report
from stochepi.comparison.alignment import Array
from stochepi.comparison.distances import Band
from stochepi.comparison.verdict import Slope
from stochepi.model import Model
from stochepi.plotting import comparison as figure
from stochepi.plotting.drawing import Destination, save_figure
from stochepi.tabular.writing import replacing

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Stochastic runs against the ODE over a ladder of sizes. It prints as tables and a verdict."""

    model: Model
    variable: str
    method: str
    runs: int
    seed: int
    within: float
    aligned: bool  # whether distances are those of major outbreaks, aligned in time
    table: pd.DataFrame  # a row for each size
    slope: Slope | None  # None with fewer than two sizes
    sufficient_size: float | None  # from which the distance is at most `within`; None if none is in sight
    verdict: str
    notes: tuple[str, ...]
    _inputs: str  # the caller's changes to the model, for the report
    _quantity: str  # what the bands measure
    _times: Array
    _bands: list[Band]

    def plot(self, *, path: Destination = None) -> Figure:
        """Up to six panels: the runs, their distance, spread and fate, their peaks, and leaping."""
        drawn: Figure = figure.draw(self, on_screen=path is None)
        save_figure(drawn, path)
        return drawn

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one HTML page that needs no other file and no network."""
        page = report.page(self)
        with replacing(path) as scratch:
            scratch.write_text(page, encoding="utf-8")

    def to_dict(self) -> dict[str, Any]:
        """Plain data for JSON, with None for what is undefined."""
        slope = self.slope
        rows = self.table.to_dict("records")
        settings = ("variable", "method", "runs", "seed", "within", "aligned")
        return {
            "model": self.model.name,
            **{name: getattr(self, name) for name in settings},
            "slope": None if slope is None else {"value": float(slope), "low": slope.low, "high": slope.high},
            "sufficient_size": self.sufficient_size,
            "verdict": self.verdict,
            "notes": list(self.notes),
            "table": [{key: x if math.isfinite(x) else None for key, x in row.items()} for row in rows],
        }

    def __repr__(self) -> str:
        return report.text(self)

    def _repr_html_(self) -> str:
        return f"<div>{report.body(self)}</div>"
