"""The groups of options that several commands share."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated

import typer

Text = str | None
Number = float | None
Many = list[str] | None
Source = Annotated[str, typer.Argument(metavar="MODEL", help="A catalog name, a TOML file or an SBML file.")]


def _panel(title: str) -> Callable[..., object]:
    def option(metavar: str | None, text: str, *names: str) -> object:
        return typer.Option(*names, metavar=metavar, help=text, rich_help_panel=title, show_default=False)

    return option


model_option, run_option, output_option = _panel("Model"), _panel("Runs"), _panel("Output")
_network, _file, _machine = _panel("Network"), _panel("Reading files"), _panel("Computing")

Json = Annotated[bool, output_option(None, "Print JSON in place of text.", "--json")]
Plot = Annotated[Text, output_option("FILE", "Draw a figure: .png, .pdf or .svg.")]
Seed = Annotated[int | None, run_option("N", "By default one is drawn and printed.")]
RunCount = Annotated[Number, run_option("N", "How many runs.")]
Tolerance = Annotated[Number, run_option("X", "Accuracy of adaptive leaping.")]
Step = Annotated[Text, run_option("TIME", "A fixed step, such as 1/12, for tau-leap or chain-binomial.")]


@dataclass(frozen=True)
class ModelOptions:
    population: Annotated[Text, model_option("N", "Number of people, such as 1e6.")] = None
    set: Annotated[
        Many,
        model_option(
            "NAME=VALUE",
            "A parameter: a number, expression, date or table file. Or NAME@NODE=VALUE, or 'ifr\\[old]=0.1'.",
        ),
    ] = None
    initial: Annotated[
        Many, model_option("NAME=COUNT", "Such as I=20, 'I\\[old]=5', I@NODE=200, or I@PERSON.")
    ] = None
    start: Annotated[Text, model_option("TIME", "When the initial state holds: a time or a date.")] = None

    network: Annotated[Text, _network("FILE", "An edge list, a matrix, GraphML or GEXF.")] = None
    nodes: Annotated[Text, _network("FILE", "A table of nodes and their populations.")] = None
    coupling: Annotated[
        Text, _network("KIND", "contact, commuting or migration; individuals for a person a node.")
    ] = None
    size: Annotated[Text, _network("N|COLUMN", "One size for every node, or the column of sizes.")] = None
    label_sizes: Annotated[Many, _network("COLUMNS", "The columns of sizes for a stratum's labels.")] = None
    directed: Annotated[
        bool | None, _network(None, "Whether rows act one way. Default: for places only.")
    ] = None
    away: Annotated[Text, _network("SHARE", "Share of the day that commuters are away. Default: 1/3.")] = None
    immobile: Annotated[Many, _network("NAMES", "Compartments that do not migrate.")] = None
    scale: Annotated[Text, _network("VALUE", "Multiplies all links, such as '1-0.9*step(30)'.")] = None
    normalize: Annotated[bool, _network(None, "Without it, beta is a rate for each edge between people.")] = (
        True
    )
    bands: Annotated[Text, _network("AGES", "Sum ages into bands: a width, or first ages.")] = None

    source: Annotated[Text, _file("COLUMN", "Where edges start: a header, or a position from 1.")] = None
    target: Annotated[Text, _file("COLUMN", "Where edges end.")] = None
    weight: Annotated[Text, _file("COLUMN", "The weights of edges.")] = None
    unweighted: Annotated[bool, _file(None, "Count each edge as 1.", "--unweighted")] = False
    label: Annotated[Text, _file("COLUMN", "The labels in the table of nodes.")] = None
    layout: Annotated[Text, _file("KIND", "edges or matrix, where it could be either.")] = None
    interpolate: Annotated[bool, _file(None, "Join the rows of schedules by lines.", "--interpolate")] = False
    encoding: Annotated[Text, _file("NAME", "Code page of files that are not Unicode.")] = None
    separator: Annotated[Text, _file("SIGN", "Between cells: , ; | : tab or space.")] = None
    decimal: Annotated[Text, _file("SIGN", "The decimal mark, where 1,234 leaves it open.")] = None
    dayfirst: Annotated[bool | None, _file(None, "Whether 03/04/2020 is in April.")] = None


@dataclass(frozen=True)
class TimeOptions:
    until: Annotated[Text, model_option("TIME", "When runs end: a time or a date.")] = None
    every: Annotated[Number, model_option("TIME", "Gap between output times.")] = None
    times: Annotated[Text, model_option("LIST", "Output times, such as 0,7,30 or 0:50:0.5.")] = None


@dataclass(frozen=True)
class ComputeOptions:
    workers: Annotated[int | None, _machine("N", "Threads. Default: one for each core.")] = None
    scheduler: Annotated[Text, _machine("ADDRESS", "Run on this Dask scheduler's workers.")] = None
    quiet: Annotated[bool, _machine(None, "Show no progress.", "--quiet", "-q")] = False


@dataclass(frozen=True)
class RunOptions:
    method: Annotated[
        str, run_option("NAME", "gillespie (the default), tau-leap, chain-binomial, mesa or ode.")
    ] = "gillespie"
    runs: RunCount = None
    seed: Seed = None
    tolerance: Tolerance = None
    step: Step = None
    rtol: Annotated[Number, run_option("X", "Relative accuracy of the ODE.")] = None
    draw: Annotated[
        Many, run_option("NAME=LAW", "Each run's own value: uniform(low,high), normal(mean,sd), and others.")
    ] = None
    record: Annotated[Many, run_option("NAMES", "Compartments, outputs and transitions to keep.")] = None
    measure: Annotated[
        Many, run_option("TEXT", "A number from each run, such as 'peak(I)' or final_size.")
    ] = None
    precision: Annotated[Many, run_option("MEASURE=X", "Run until its 95% interval is within X.")] = None
    keep: Annotated[Text, run_option("WHAT", "paths (the default), summary or measures.")] = None
    store: Annotated[Text, run_option("FOLDER", "Write runs as they finish; repeat to resume.")] = None


@dataclass(frozen=True)
class OutputOptions:
    out: Annotated[Many, output_option("FILE", "Save as .nc, .csv or .csv.gz; - prints CSV.")] = None
    summary: Annotated[Text, output_option("FILE", "Save mean, sd and quantiles over time as CSV.")] = None
    plot: Plot = None
    variable: Annotated[Many, output_option("NAMES", "What to print and draw.")] = None
    json: Json = False


def flattened(command: Callable[..., None]) -> Callable[..., None]:
    """The command as typer must see it, with the fields of each group among its own parameters."""
    parameters: list[inspect.Parameter] = []
    groups: dict[str, type] = {}
    for name, parameter in inspect.signature(command).parameters.items():
        if isinstance(parameter.annotation, type) and dataclasses.is_dataclass(parameter.annotation):
            groups[name] = parameter.annotation
            parameters += inspect.signature(groups[name]).parameters.values()
        else:
            parameters.append(parameter)

    @functools.wraps(command)
    def call(**values: object) -> None:
        for name, group in groups.items():
            values[name] = group(*(values.pop(field.name) for field in dataclasses.fields(group)))
        command(**values)

    by_keyword = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in parameters]
    vars(call)["__signature__"] = inspect.Signature(by_keyword)
    call.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return call
