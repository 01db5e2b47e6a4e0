"""The commands that run a model: once over, or for many scenarios."""

from typing import TYPE_CHECKING, Annotated, Any

from stochepi.cli import reporting, values
from stochepi.cli.destinations import CSV, FILM, PICTURE, check_destinations, files_read
from stochepi.cli.inputs import given, read_request, read_times
from stochepi.cli.options import (
    Ensemble,
    Inputs,
    Machine,
    Many,
    Outputs,
    Source,
    Times,
    output_option,
    run_option,
)
from stochepi.cli.progress import working
from stochepi.cli.sweep_values import read_scenarios
from stochepi.errors import StochepiError, suggestion
from stochepi.model import Model, fields
from stochepi.populations import ContactNetwork, Metapopulation
from stochepi.tabular.writing import write_csv

if TYPE_CHECKING:
    from stochepi.results import Result

_METHODS = ("gillespie", "tau-leap", "mesa", "ode")
# What each view needs the population to be.
_VIEWS: dict[str, Any] = {"curves": object, "graph": Metapopulation | ContactNetwork}
_VIEWS |= dict.fromkeys(("nodes", "heatmap", "arrivals"), Metapopulation)


def run(
    model: Source,
    inputs: Inputs,
    timeline: Times,
    ensemble: Ensemble,
    outputs: Outputs,
    machine: Machine,
    view: Annotated[
        str | None,
        output_option("KIND", "Plot curves, nodes, heatmap, arrivals or graph (.gif animates it)."),
    ] = None,
    ode: Annotated[bool, output_option(None, "Draw the ODE over the runs.", "--ode")] = False,
    log: Annotated[bool, output_option(None, "Plot on a log scale.", "--log")] = False,
    history: Annotated[
        str | None, output_option("FILE", "Save each person's moves and infector as CSV.")
    ] = None,
) -> None:
    """Simulate a model, or solve its ODE.

    stochepi run seir --population 1e6 --runs 1000 --plot runs.png --ode
    stochepi run mine.toml --set beta=0.4 --initial I=20 --out runs.nc
    stochepi run seir --method ode --set beta=beta.csv --out ode.csv
    stochepi run seir --network flows.csv --nodes towns.csv --coupling commuting --initial I@Leeds=20
    """
    pictures = (outputs.plot, (*PICTURE, *FILM))
    check_destinations(
        [*reporting.destinations(outputs), pictures, (history, CSV)], files_read(model, inputs)
    )
    declared, request = read_request(model, inputs)
    request |= read_times(timeline) | given(record=values.items(ensemble.record) or None)
    names = _chosen(declared, outputs, ensemble, request)
    view = _view(view, outputs.plot, request.get("population"), ode, log, ensemble, names)
    options = _options(declared, ensemble, request) | given(history=history is not None or None)
    with working("Running", machine) as computing:
        if ensemble.method == "ode":
            result = _solve(declared, request, options | given(scheduler=machine.scheduler))
        else:
            from stochepi.ensemble import simulate

            if "rtol" in options:
                raise StochepiError("--rtol applies to the ODE. Give --method ode, or remove it.")
            result = simulate(declared, **request | options, **computing)
    if history is not None:
        write_csv(result.history, history)
    try:
        reporting.deliver(result, outputs, names)
    finally:
        if outputs.plot is not None:
            _plot(result, outputs.plot, view, names, log, _solve(declared, request, {}) if ode else None)


def sweep(
    model: Source,
    inputs: Inputs,
    timeline: Times,
    ensemble: Ensemble,
    outputs: Outputs,
    machine: Machine,
    vary: Annotated[
        Many, run_option("NAME=LIST", "Such as beta=0.3,0.4 or t_lock=0:35:5. Repeat for a grid.")
    ] = None,
    scenarios: Annotated[str | None, run_option("FILE", "A table with a row for each scenario.")] = None,
    difference: Annotated[
        bool, output_option(None, "Also print each scenario minus the first.", "--difference")
    ] = False,
) -> None:
    """Run many scenarios with the same seeds.

    stochepi sweep seir --vary beta=0.3:0.6:0.1 --runs 200 --measure 'peak(I)' --plot peaks.png
    stochepi sweep seir --vary beta=0.3,0.5 --vary gamma=0.1,0.2 --method ode --out grid.nc
    stochepi sweep mine.toml --scenarios plans.csv --runs 500 --measure final_size --difference
    """
    from stochepi.ensemble import sweep as run_scenarios

    read = [*files_read(model, inputs), scenarios]
    check_destinations([*reporting.destinations(outputs), (outputs.plot, PICTURE)], read)
    declared, request = read_request(model, inputs)
    request |= read_times(timeline) | given(record=values.items(ensemble.record) or None)
    names, varied = (
        _chosen(declared, outputs, ensemble, request),
        read_scenarios(declared, vary, scenarios, inputs),
    )
    if difference and not ensemble.measure:
        raise StochepiError("--difference compares measures. Give one, such as --measure 'peak(I)'.")
    options = _options(declared, ensemble, request)
    with working("Sweeping", machine) as computing:
        result = run_scenarios(declared, varied, **request | options, **computing)
    measures = list(result._contents.measures)
    names = names or ([] if measures else [result._contents.main_variable()])
    differences = [
        row | {"measure": name}
        for name in measures * difference
        for row in result.difference(name).to_dict("records")
    ]
    try:
        reporting.deliver(result, outputs, names, differences or None)
    finally:
        if outputs.plot is not None and measures:
            result.plot_sweep(path=outputs.plot)
        elif outputs.plot is not None:
            result.plot(names[0], path=outputs.plot)


def _options(model: Model, ensemble: Ensemble, request: dict[str, Any]) -> dict[str, Any]:
    with fields.at("--method"):
        fields.choice(ensemble.method, _METHODS)
    laws = values.assignments(ensemble.draw, "--draw", "'beta=uniform(0.3,0.5)'")
    drawn = {section: dict(request[section]) for section in ("parameters", "initial")}
    for target, text in laws.items():
        name, at, node = (part.strip() for part in target.partition("@"))
        option, section = ("--initial", "initial") if name in model.initial else ("--set", "parameters")
        entries, key = (drawn[section].setdefault(name, {}), node) if at else (drawn[section], name)
        if not isinstance(entries, dict) or key in entries:
            raise StochepiError(f"{target} has both {option} and --draw. Remove one.")
        entries[key] = values.distribution(text)
    widths = values.assignments(ensemble.precision, "--precision", "peak_I=5")
    return given(
        **{key: getattr(ensemble, key) for key in ("method", "runs", "seed", "tolerance", "step", "rtol")},
        **(drawn if laws else {}),
        measures=values.items(ensemble.measure) or None,
        precision={name: values.number(text, "--precision") for name, text in widths.items()} or None,
        keep=ensemble.keep,
        store=ensemble.store,
    )


def _solve(model: Model, request: dict[str, Any], options: dict[str, Any]) -> "Result":
    from stochepi.meanfield import solve

    # A seed and a single run change nothing, so that --method can be switched on an otherwise equal command.
    idle = {"method", "seed", "rtol", *(["runs"] if options.get("runs") == 1 else [])}
    for key in sorted(options.keys() - idle):
        option = {"parameters": "draw", "initial": "draw", "measures": "measure"}.get(key, key)
        raise StochepiError(
            f"--{option} does not apply to one solution of the ODE. Remove it, or change --method."
        )
    return solve(model, **request, **given(rtol=options.get("rtol")))


def _chosen(model: Model, outputs: Outputs, ensemble: Ensemble, request: dict[str, Any]) -> list[str]:
    names, kept = values.items(outputs.variable), request.get("record", [*model.initial, *model.outputs])
    for name in names:
        if name not in kept:
            raise StochepiError(f"--variable {name} is not recorded; see --record. {suggestion(name, kept)}")
    if ensemble.keep == "measures" and (names or outputs.summary):
        raise StochepiError("--variable and --summary need the runs over time. Remove --keep measures.")
    return names


def _view(
    view: str | None,
    path: str | None,
    population: object,
    ode: bool,
    log: bool,
    ensemble: Ensemble,
    names: list[str],
) -> str:
    if path is None and (view or ode or log):
        raise StochepiError("--view, --ode and --log describe a figure. Give --plot FILE.png as well.")
    moving = path is not None and path.lower().endswith(FILM)
    with fields.at("--view"):
        view = fields.choice(view or ("graph" if moving else "curves"), list(_VIEWS))
    for wrong, message in (
        (
            not isinstance(population, _VIEWS[view]),
            f"The {view} view needs a --network" + " of places" * (view != "graph"),
        ),
        (moving and view != "graph", "Only the graph can be animated. Plot to a .png"),
        (ode and view not in ("curves", "nodes"), "--ode goes with --view curves or nodes. Remove it"),
        (len(names) > 1 and view not in ("curves", "arrivals"), f"The {view} view shows one --variable"),
        (path and ensemble.keep == "measures", "--plot needs the runs over time. Remove --keep measures"),
    ):
        if wrong:
            raise StochepiError(f"{message}.")
    return view


def _plot(result: "Result", path: str, view: str, names: list[str], log: bool, ode: "Result | None") -> None:
    name = names[0] if names else None
    if view == "curves":
        result.plot(names or None, ode=ode, log=log, path=path)
    elif view == "nodes":
        result.plot_nodes(name, ode=ode, log=log, path=path)
    elif view == "heatmap":
        result.plot_heatmap(name, log=log, path=path)
    elif view == "arrivals":
        result.plot_arrivals(names or None, path=path)
    else:
        (result.animate if path.lower().endswith(FILM) else result.plot_graph)(name, log=log, path=path)
