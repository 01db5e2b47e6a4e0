"""Holding computed results against claims.csv, whose references were computed without stochepi."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

# Pairs of a claim's id, less the paper's name, and its value. An int is a count and a bool a statement.
Claims = Iterator[tuple[str, Any]]
TOLERANCE = 1e-3


def check(paper: str, computed: Mapping[str, Any]) -> pd.DataFrame:
    """The paper's rows of claims.csv, with the `computed` value, its `error` and whether it `holds`."""
    table = pd.read_csv(Path(__file__).with_name("claims.csv"), index_col="id", dtype=str, na_filter=False)
    table = table[table.index.str.startswith(f"{paper}.")]
    verdicts = [
        _judge(computed[claim.removeprefix(f"{paper}.")], reference)
        for claim, reference in table["reference_value"].items()
    ]
    found = pd.DataFrame(verdicts, index=table.index, columns=["computed", "error", "holds"], dtype=object)
    found = found.astype({"error": float, "holds": bool})
    return table[["where", "quantity", "paper_value", "reference_value"]].join([found, table[["verdict"]]])


def _judge(value: Any, reference: str) -> tuple[Any, float, bool]:
    if isinstance(value, bool | np.bool_ | int):
        return str(value).lower(), np.nan, str(value).lower() == reference
    error = abs(float(value) / float(reference) - 1)
    return float(value), error, error <= TOLERANCE
