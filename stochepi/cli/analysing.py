"""The commands that explain a model."""

from typing import TYPE_CHECKING, Annotated

from stochepi.cli import options, printing, values
from stochepi.cli.destinations import CSV, PAGE, PICTURE, check_destinations, files_read
from stochepi.cli.inputs import keywords, read_inputs
from stochepi.cli.options import Many, Number, Text, model_option, output_option, run_option
from stochepi.cli.progress import working
from stochepi.errors import StochepiError
from stochepi.tabular.writing import write_csv

if TYPE_CHECKING:
    import pandas as pd


def compare(
    model: options.Source,
    given: options.ModelOptions,
    timeline: options.TimeOptions,
    compute: options.ComputeOptions,
    sizes: Annotated[Many, run_option("LIST", "Population sizes, such as 1e3,1e4,1e5.")] = None,
    runs: options.RunCount = None,
    seed: options.Seed = None,
    method: Annotated[
        Text, run_option("NAME", "gillespie (the default), tau-leap, chain-binomial or mesa.")
    ] = None,
    variable: Annotated[Text, run_option("NAME", "The compartment or output to compare.")] = None,
    within: Annotated[Number, run_option("SHARE", "The gap from the ODE to accept. Default: 0.05.")] = None,
    seeding: Annotated[Text, run_option("KIND", "Hold the first cases as a share or as a count.")] = None,
    leaping: Annotated[bool, run_option(None, "Whether to set leaping beside the exact runs.")] = True,
    tolerance: options.Tolerance = None,
    step: options.Step = None,
    out: Annotated[Text, output_option("FILE", "Save the table as CSV.")] = None,
    plot: options.Plot = None,
    report: Annotated[Text, output_option("FILE", "Write one self-contained .html page.")] = None,
    json: options.Json = False,
) -> None:
    """Find the population size above which the ODE can be trusted.

    stochepi compare seir --sizes 1e3,1e4,1e5 --runs 500 --plot convergence.png
    stochepi compare mine.toml --within 0.02 --report report.html
    """
    from stochepi.comparison import compare as compare_sizes

    check_destinations([(out, CSV), (plot, PICTURE), (report, PAGE)], files_read(model, given))
    inputs = read_inputs(model, given, timeline)
    listed = [values.number(size, "--sizes") for size in values.items(sizes)] or None
    chosen = keywords(sizes=listed, runs=runs, seed=seed, method=method, variable=variable, within=within)
    chosen |= keywords(seeding=seeding, leaping=leaping, tolerance=tolerance, step=values.step(step))
    with working("Comparing", compute) as computing:
        comparison = compare_sizes(**keywords(inputs, computing), **chosen)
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
    model: options.Source,
    given: options.ModelOptions,
    time: Annotated[Text, model_option("TIME", "Hold rates that vary at this time or date.")] = None,
    immune: Annotated[
        Text, model_option("SHARE", "The share who are immune at the outset, or old=0.8.")
    ] = None,
    at: Annotated[Text, model_option("STATE", "Take R0 at the start, or at rest: start or rest.")] = None,
    threshold: Annotated[Many, output_option("NAMES", "Find each parameter's value at which R0 = 1.")] = None,
    r0: Annotated[Number, output_option("NUMBER", "The R0 that --threshold is to reach.")] = None,
    matrix: Annotated[Many, output_option("STRATA", "Show who infects whom, by these strata.")] = None,
    sensitivity: Annotated[
        bool, output_option(None, "How R0 responds to each parameter.", "--sensitivity")
    ] = False,
    json: options.Json = False,
) -> None:
    """Derive R0, growth rate, equilibria, final size and the odds of an outbreak.

    stochepi analyze seir --set beta=0.4 --initial I=1
    stochepi analyze distancing-6 --threshold h2 --sensitivity --json
    stochepi analyze seir --threshold beta --r0 2.5
    """
    from stochepi.analysis import analyze as derive
    from stochepi.analysis.varying import is_by_label

    if r0 is not None and not threshold:
        raise StochepiError("--r0 needs the parameter to solve for, as in --threshold beta.")
    inputs = read_inputs(model, given, options.TimeOptions())
    moment = None if time is None else values.moment(time, "--time")
    with working("Analysing", options.ComputeOptions()):
        analysis = derive(**keywords(inputs, time=moment, immune=_immune(immune), at=at))
        thresholds = {
            name: analysis.threshold(name) if r0 is None else analysis.value_for(name, r0=r0)
            for name in values.items(threshold)
        }
        rows: list[dict[str, object]] = []
        if sensitivity:
            frame = analysis.sensitivity()
            rows = frame.reset_index(drop=frame.index.dtype.kind == "i").to_dict("records")
        infections = _by_label(analysis.next_generation_matrix(values.items(matrix))) if matrix else {}
        facts, text = (analysis.to_dict(), "") if json else ({}, str(analysis))
    if json:
        printing.say_json(
            facts
            | keywords(thresholds=thresholds or None, sensitivity=rows or None, matrix=infections or None)
        )
        return
    means = [name for name in thresholds if r0 is None and is_by_label(analysis._snapshot.problem, name)]
    printing.say(
        text,
        "\n".join(
            f"R0 = {r0 or 1:g} at {name} = {value:{'.6g' * isinstance(value, float)}}"
            + ", as a mean over its labels. Add --r0 1 for each label's value." * (name in means)
            for name, value in thresholds.items()
        ),
        printing.table([list(rows[0]), *(list(row.values()) for row in rows)]) if rows else "",
        printing.table(
            [["to \\ from", *infections], *([to, *row.values()] for to, row in infections.items())]
        )
        if matrix
        else "",
    )


def _immune(given: Text) -> float | dict[str, float] | None:
    parts = [text.rpartition("=") for text in values.items([given or ""])]
    shares = {label.strip("[] "): values.number(share, "--immune") for label, _, share in parts}
    if "" in shares and len(shares) > 1:
        raise StochepiError("--immune takes one share for all, or shares by label such as old=0.8, not both.")
    return shares.get("", shares or None)


def _by_label(matrix: "pd.DataFrame") -> dict[str, dict[str, float]]:
    labels = [label if isinstance(label, str) else ", ".join(label) for label in matrix.index]
    return {
        to: dict(zip(labels, row, strict=True))
        for to, row in zip(labels, matrix.to_numpy().tolist(), strict=True)
    }
