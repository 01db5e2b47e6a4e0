"""Saving a result, and printing its main numbers."""

import re
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from stochepi.cli import printing
from stochepi.cli.destinations import CSV, RESULT, STANDARD_OUTPUT, Destination
from stochepi.cli.options import OutputOptions
from stochepi.errors import StochepiError
from stochepi.tabular.writing import write_csv

if TYPE_CHECKING:
    from stochepi.results import Result

Row = dict[str, object]
_MOST_ROWS = 200
_STATISTICS = ("measure", "mean", "error", "low", "high", "sd", "runs", "exact")
_EVENT_COLUMNS = ("event", "runs", "firings", "mean first time")
_USUAL_MEASURES = ("peak", "peak time", "final")


def destinations(outputs: OutputOptions) -> list[Destination]:
    files = [path for path in outputs.out or () if path != STANDARD_OUTPUT]
    if outputs.json and STANDARD_OUTPUT in (outputs.out or ()):
        raise StochepiError("--json and --out - both print. Give one of them, or give --out a file.")
    return [*((path, RESULT) for path in files), (outputs.summary, CSV)]


def save_and_print(
    result: "Result",
    outputs: OutputOptions,
    names: list[str],
    differences: Sequence[Row] = (),
    by: str | None = None,
) -> None:
    """Files first, so that nothing is lost if the reader of standard output has gone."""
    for path in outputs.out or ():
        if path != STANDARD_OUTPUT:
            result.save(path)
    if outputs.summary is not None:
        write_csv(result.summary(), outputs.summary)
    if STANDARD_OUTPUT in (outputs.out or ()):
        write_csv(result.to_dataframe(), sys.stdout)
        return
    names = names if by is None else _for_each_label(result, names, by)
    estimates = (not outputs.json and _plain_estimates(result, names)) or _estimates(result, names)
    events = _events(result)
    if outputs.json:
        facts = {key: getattr(result, key) for key in ("method", "runs", "seed")}
        facts = {"model": result.model.name, **facts, "estimates": estimates, "events": events}
        printing.say_json(facts | ({"differences": differences} if differences else {}))
        return
    several = (result.runs or 1) > 1
    printing.say(
        repr(result),
        "Means over runs, ± their standard errors:\n" * several + _table(estimates, result.runs),
        "Differences from the first scenario:\n" + _table(differences, result.runs) if differences else "",
        printing.table([_EVENT_COLUMNS, *(list(row.values()) for row in events)]) if events else "",
    )


def _for_each_label(result: "Result", names: list[str], by: str) -> list[str]:
    """Each variable that has this stratum once for each label, as in I[young] and I[old]."""
    from stochepi.results.labelled_names import with_labels

    contents = result._contents
    strata, chosen, found = result.model._strata, contents.chosen(names or None), []
    contents.read_by(chosen, by)
    for name in chosen:
        cells = strata.cells((by,) if by in contents.strata_of(name) else ())
        found += [with_labels(result.model, name, cell) for cell in cells]
    return found


def _plain_estimates(result: "Result", names: list[str]) -> list[Row]:
    """The means and errors of `Result.estimates` for plain runs of one population; otherwise nothing.

    Loading xarray and pandas to print them would take several times as long as all the rest of a small run.
    """
    from stochepi.results.incidence import warn_if_cumulative

    contents, records = result._contents, []
    is_plain = not (contents.sweep or contents.measures or contents.statistics or contents.problem.labels)
    if result.runs is None or not is_plain or result.model._strata:
        return []
    for name in names or contents.values:
        paths = contents.values[name]
        if not isinstance(paths, np.ndarray) or not np.isfinite(paths.sum()):
            return []
        warn_if_cumulative(result.model, name)
        paths = paths.reshape(result.runs, -1)
        samples = (paths.max(axis=1), contents.problem.times[paths.argmax(axis=1)], paths[:, -1])
        for measure, sample in zip(_USUAL_MEASURES, samples, strict=True):
            error = float(sample.std(ddof=1)) / len(sample) ** 0.5 if len(sample) > 1 else 0.0
            row = {"measure": f"{measure} {name}", "mean": float(sample.mean()), "error": error}
            records.append(row | {"runs": len(sample)})
    return records


def _estimates(result: "Result", names: list[str]) -> list[Row]:
    contents = result._contents
    if contents.statistics and (names or not contents.measures):
        # Without the runs there are no peaks, but the last row of the summary holds the final values.
        frame = result.summary(names or None, quantiles=[], total=True)
        frame = frame[frame["time"] == frame["time"].max()]
        frame = frame.drop(columns=["time", "date", "quantile_error"], errors="ignore")
        frame = frame.assign(measure="final " + frame.pop("variable").astype(str), runs=result.runs)
    else:
        frame = result.estimates(names or None)
    return list(frame.to_dict("records"))


def _events(result: "Result") -> list[Row]:
    """For each event, the runs in which it fired, how often in all, and when it first did."""
    if not result.model.events:
        return []
    log, rows = result.events, []
    for name, firings in log.groupby("event", sort=False, observed=True):
        keys = list(log.columns[: list(log.columns).index("time")])
        firsts = firings.groupby(keys, observed=True)["time"].min() if keys else firings["time"].iloc[:1]
        counts = {"runs": len(firsts), "firings": len(firings)}
        rows.append({"event": name, **counts, "first_time": firsts.mean()})
    return rows


def _table(records: Sequence[dict[str, Any]], runs: int | None) -> str:
    """A row for each scenario, node, label and variable, and a column for each measure."""
    keys = list(dict.fromkeys(key for record in records for key in record if key not in _STATISTICS))
    rows: dict[tuple[str, ...], dict[str, str]] = {}
    for record in records:
        measure, variable = _parts(str(record.get("measure", "difference")))
        cell = printing.with_error(record["mean"], record["error"])
        if runs and 0 < record["runs"] < runs:
            cell += f" ({record['runs']:,} runs)"
        place = (
            variable,
            *("-" if record.get(key) is None else printing.as_text(record[key]) for key in keys),
        )
        rows.setdefault(place, {})[measure] = cell
    measures = list(dict.fromkeys(measure for row in rows.values() for measure in row))
    start = 0 if any(place[0] for place in rows) else 1
    lines = [[*["", *keys][start:], *measures]]
    for place, row in list(rows.items())[:_MOST_ROWS]:
        lines.append([*place[start:], *(row.get(measure, "") for measure in measures)])
    more = f"\nand {len(rows) - _MOST_ROWS:,} more rows; --json prints them all" * (len(rows) > _MOST_ROWS)
    return printing.table(lines, left=1 - start + len(keys)) + more


def _parts(title: str) -> tuple[str, str]:
    """Such as ("peak", "I") for "peak I". A measure that was asked for stays whole."""
    match = re.fullmatch(rf"({'|'.join(_USUAL_MEASURES)}) ((?:[^ \[]|\[[^\]]*\])+)", title)
    return (match[1], match[2]) if match else (title, "")
