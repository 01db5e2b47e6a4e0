"""Saving a result, and printing its gist."""

import sys
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

from stochepi.cli import printing
from stochepi.cli.destinations import CSV, RESULT, STANDARD_OUTPUT, Destination
from stochepi.cli.options import Outputs
from stochepi.errors import StochepiError
from stochepi.tabular.writing import write_csv

if TYPE_CHECKING:
    from stochepi.results import Result

_MOST_ROWS = 200
_STATISTICS = ("measure", "mean", "error", "low", "high", "sd", "runs", "exact")
_GIST = ("peak", "peak time", "final")


def destinations(outputs: Outputs) -> list[Destination]:
    files = [path for path in outputs.out or () if path != STANDARD_OUTPUT]
    if outputs.json and STANDARD_OUTPUT in (outputs.out or ()):
        raise StochepiError("--json and --out - both print. Give one of them, or give --out a file.")
    return [*((path, RESULT) for path in files), (outputs.summary, CSV)]


def deliver(result: "Result", outputs: Outputs, names: list[str], differences: Any = None) -> None:
    """Files first, so that nothing is lost if the reader of standard output has gone."""
    for path in outputs.out or ():
        if path != STANDARD_OUTPUT:
            result.save(path)
    if outputs.summary is not None:
        write_csv(result.summary(), outputs.summary)
    if STANDARD_OUTPUT in (outputs.out or ()):
        write_csv(result.to_dataframe(), sys.stdout)
        return
    estimates, events = _estimates(result, names), _events(result)
    if outputs.json:
        facts = {
            "model": result.model.name,
            "method": result.method,
            "runs": result.runs,
            "seed": result.seed,
        }
        tables = {"estimates": estimates, "events": events}
        printing.say_json(facts | tables | ({} if differences is None else {"differences": differences}))
        return
    several = (result.runs or 1) > 1
    printing.say(
        repr(result),
        "Means over runs, ± their standard errors:\n" * several + _table(estimates, result.runs),
        "Differences from the first scenario:\n" + _table(differences, result.runs) if differences else "",
        printing.table(
            [["event", "runs", "firings", "mean first time"], *map(list, map(dict.values, events))]
        )
        if events
        else "",
    )


def _estimates(result: "Result", names: list[str]) -> list[dict[str, Any]]:
    records: list[dict[str, Any]] = result.estimates(names or None).to_dict("records")
    return records


def _events(result: "Result") -> list[dict[str, Any]]:
    """For each event, the runs in which it fired, how often in all, and when it first did."""
    if not result.model.events:
        return []
    log, rows = result.events, []
    for name, firings in log.groupby("event", sort=False, observed=True):
        keys = list(log.columns[: list(log.columns).index("time")])
        firsts = firings.groupby(keys, observed=True)["time"].min() if keys else firings["time"].iloc[:1]
        rows.append(
            {"event": name, "runs": len(firsts), "firings": len(firings), "first_time": firsts.mean()}
        )
    return rows


def _table(records: Sequence[dict[str, Any]], runs: int | None) -> str:
    """A row for each scenario, node and variable, and a column for each measure."""
    keys = [key for key in records[0] if key not in _STATISTICS]
    rows: dict[tuple[str, ...], dict[str, str]] = {}
    for record in records:
        measure, variable = _parts(str(record.get("measure", "difference")))
        cell = printing.with_error(record["mean"], record["error"])
        if runs and 0 < record["runs"] < runs:
            cell += f" ({record['runs']:,} runs)"
        place = (variable, *("-" if record[key] is None else printing.figure(record[key]) for key in keys))
        rows.setdefault(place, {})[measure] = cell
    measures = list(dict.fromkeys(measure for row in rows.values() for measure in row))
    start = 0 if any(place[0] for place in rows) else 1

    def lines() -> Iterator[list[str]]:
        yield [*["", *keys][start:], *measures]
        for place, row in list(rows.items())[:_MOST_ROWS]:
            yield [*place[start:], *(row.get(measure, "") for measure in measures)]

    more = f"\nand {len(rows) - _MOST_ROWS:,} more rows; --json prints them all" * (len(rows) > _MOST_ROWS)
    return printing.table(lines(), left=1 - start + len(keys)) + more


def _parts(title: str) -> tuple[str, str]:
    """Such as ("peak", "I") for "peak I". A measure that was asked for stays whole."""
    measure, _, variable = title.rpartition(" ")
    return (measure, variable) if measure in _GIST else (title, "")
