"""The commands that explain a model."""

from typing import Annotated, Any

from stochepi.cli import printing, values
from stochepi.cli.destinations import CSV, PAGE, PICTURE, check_destinations, files_read
from stochepi.cli.inputs import given, read_request, read_times
from stochepi.cli.options import (
    Inputs,
    Json,
    Machine,
    Many,
    Plot,
    Runs,
    Seed,
    Source,
    Step,
    Times,
    Tolerance,
    model_option,
    output_option,
    run_option,
)
from stochepi.cli.progress import working
from stochepi.tabular.writing import write_csv


def compare(
    model: Source,
    inputs: Inputs,
    timeline: Times,
    machine: Machine,
    sizes: Annotated[Many, run_option("LIST", "Population sizes, such as 1e3,1e4,1e5.")] = None,
    runs: Runs = None,
    seed: Seed = None,
    method: Annotated[str | None, run_option("NAME", "gillespie (the default), tau-leap or mesa.")] = None,
    variable: Annotated[str | None, run_option("NAME", "The compartment or output to compare.")] = None,
    within: Annotated[
        float | None, run_option("SHARE", "The gap from the ODE to accept. Default: 0.05.")
    ] = None,
    seeding: Annotated[
        str | None, run_option("KIND", "Hold the first cases as a share or as a count.")
    ] = None,
    leaping: Annotated[bool, run_option(None, "Whether to set leaping beside the exact runs.")] = True,
    tolerance: Tolerance = None,
    step: Step = None,
    out: Annotated[str | None, output_option("FILE", "Save the table as CSV.")] = None,
    plot: Plot = None,
    report: Annotated[str | None, output_option("FILE", "Write one self-contained .html page.")] = None,
    json: Json = False,
) -> None:
    """Find the population size above which the ODE can be trusted.

    stochepi compare seir --sizes 1e3,1e4,1e5 --runs 500 --plot convergence.png
    stochepi compare mine.toml --within 0.02 --report report.html
    """
    from stochepi.comparison import compare as run_ladder

    check_destinations([(out, CSV), (plot, PICTURE), (report, PAGE)], files_read(model, inputs))
    declared, request = read_request(model, inputs)
    request |= read_times(timeline)
    request |= given(sizes=[values.number(size, "--sizes") for size in values.items(sizes)] or None)
    request |= given(runs=runs, seed=seed, method=method, variable=variable, within=within, seeding=seeding)
    request |= given(leaping=leaping, tolerance=tolerance, step=step)
    with working("Comparing", machine) as computing:
        comparison = run_ladder(declared, **request, **computing)
    if out is not None:
        write_csv(comparison.table, out)
    if plot is not None:
        comparison.plot(path=plot)
    if report is not None:
        comparison.report(report)
    if json:
        printing.say_json(comparison.to_dict())
    else:
        printing.say(str(comparison))


def analyze(
    model: Source,
    inputs: Inputs,
    time: Annotated[str | None, model_option("TIME", "Hold rates that vary at this time or date.")] = None,
    immune: Annotated[float | None, model_option("SHARE", "The share who are immune at the outset.")] = None,
    at: Annotated[
        str | None, model_option("STATE", "Take R0 at the start, or at rest: start or rest.")
    ] = None,
    threshold: Annotated[Many, output_option("NAMES", "Find each parameter's value at which R0 = 1.")] = None,
    sensitivity: Annotated[
        bool, output_option(None, "How R0 responds to each parameter.", "--sensitivity")
    ] = False,
    json: Json = False,
) -> None:
    """Derive R0, growth rate, equilibria, final size and the odds of an outbreak.

    stochepi analyze seir --set beta=0.4 --initial I=1
    stochepi analyze distancing-6 --threshold h2 --sensitivity --json
    """
    from stochepi.analysis import analyze as derive

    declared, request = read_request(model, inputs)
    request |= given(time=None if time is None else values.moment(time, "--time"), immune=immune, at=at)
    with working("Analysing", Machine()):
        analysis = derive(declared, **request)
        thresholds = {name: analysis.threshold(name) for name in values.items(threshold)}
        responses = _rows(analysis.sensitivity()) if sensitivity else []
        gist: Any = analysis.to_dict() if json else str(analysis)
    if json:
        printing.say_json(gist | given(thresholds=thresholds or None, sensitivity=responses or None))
        return
    printing.say(
        gist,
        "\n".join(f"R0 = 1 at {name} = {value:.6g}" for name, value in thresholds.items()),
        printing.table([list(responses[0]), *(list(row.values()) for row in responses)]) if responses else "",
    )


def _rows(frame: Any) -> list[dict[str, Any]]:
    rows: list[dict[str, Any]] = frame.reset_index(drop=frame.index.dtype.kind == "i").to_dict("records")
    return rows
