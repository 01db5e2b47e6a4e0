"""The commands that run a model: once over, or for many scenarios."""

import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

from stochepi.cli import options, reporting, values
from stochepi.cli.destinations import ANIMATION, CSV, PICTURE, check_destinations, files_read
from stochepi.cli.inputs import ModelInputs, keywords, read_inputs
from stochepi.cli.options import Many, OutputOptions, RunOptions, Text, output_option, run_option
from stochepi.cli.progress import working
from stochepi.cli.sweep_values import read_scenarios
from stochepi.errors import StochepiError, suggestion
from stochepi.model import fields
from stochepi.model.strata import split_labels
from stochepi.populations import ContactNetwork, Metapopulation
from stochepi.tabular.writing import write_csv

if TYPE_CHECKING:
    from stochepi.results import Result

_AS_GIVEN = ("method", "runs", "seed", "tolerance", "rtol", "keep", "store")
# What each view needs the population to be.
_VIEWS: dict[str, tuple[type, ...]] = {"curves": (object,), "graph": (Metapopulation, ContactNetwork)}
_VIEWS |= dict.fromkeys(("nodes", "heatmap", "arrivals"), (Metapopulation,))


@dataclass(frozen=True)
class _PlotOptions:
    view: Annotated[
        Text, output_option("KIND", "Plot curves, nodes, heatmap, arrivals or graph (.gif animates it).")
    ] = None
    ode: Annotated[bool, output_option(None, "Draw the ODE over the runs.", "--ode")] = False
    log: Annotated[bool, output_option(None, "Plot on a log scale.", "--log")] = False
    by: Annotated[Text, output_option("STRATUM", "Print and draw each label, such as each age.")] = None
    period: Annotated[
        options.Number, output_option("TIME", "Draw a transition's count in each period, such as 7.")
    ] = None


def run(
    model: options.Source,
    given: options.ModelOptions,
    timeline: options.TimeOptions,
    ensemble: RunOptions,
    outputs: OutputOptions,
    compute: options.ComputeOptions,
    plotting: _PlotOptions,
    history: Annotated[Text, output_option("FILE", "Save each person's moves and infector as CSV.")] = None,
) -> None:
    """Simulate a model, or solve its ODE.

    stochepi run seir --population 1e6 --runs 1000 --plot runs.png --ode
    stochepi run mine.toml --set beta=0.4 --initial I=20 --out runs.nc
    stochepi run seir --method ode --set beta=beta.csv --out ode.csv
    stochepi run seir --network flows.csv --nodes towns.csv --coupling commuting --initial I@Leeds=20
    """
    files = [*reporting.destinations(outputs), (outputs.plot, (*PICTURE, *ANIMATION)), (history, CSV)]
    check_destinations(files, files_read(model, given))
    inputs = read_inputs(model, given, timeline, ensemble.record)
    names = _variables(inputs, outputs, ensemble)
    view = _view(plotting, outputs.plot, inputs, ensemble, names)
    chosen = _run_keywords(inputs, ensemble)
    if ensemble.method == "ode":
        _check_for_ode(ensemble, history, compute.scheduler)
    elif ensemble.rtol is not None:
        raise StochepiError("--rtol applies to the ODE. Give --method ode, or remove it.")
    with working("Running", compute) as computing:
        if ensemble.method == "ode":
            result = _solve(inputs, ensemble.rtol)
        else:
            from stochepi.ensemble import simulate

            result = simulate(**keywords(computing, **chosen), history=history is not None)
    if history is not None:
        write_csv(result.history, history)
    try:
        reporting.save_and_print(result, outputs, names, by=plotting.by)
    finally:
        if outputs.plot is not None:
            _plot(result, outputs.plot, view, names, plotting, _solve(inputs) if plotting.ode else None)


def sweep(
    model: options.Source,
    given: options.ModelOptions,
    timeline: options.TimeOptions,
    ensemble: RunOptions,
    outputs: OutputOptions,
    compute: options.ComputeOptions,
    vary: Annotated[
        Many, run_option("NAME=LIST", "Such as beta=0.3,0.4 or t_lock=0:35:5. Repeat for a grid.")
    ] = None,
    scenarios: Annotated[Text, run_option("FILE", "A table with a row for each scenario.")] = None,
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

    read = [*files_read(model, given), scenarios]
    check_destinations([*reporting.destinations(outputs), (outputs.plot, PICTURE)], read)
    inputs = read_inputs(model, given, timeline, ensemble.record)
    names = _variables(inputs, outputs, ensemble)
    varied = read_scenarios(inputs.model, vary, scenarios, given)
    if difference and not ensemble.measure:
        raise StochepiError("--difference compares measures. Give one, such as --measure 'peak(I)'.")
    chosen = _run_keywords(inputs, ensemble)
    with working("Sweeping", compute) as computing:
        result = run_scenarios(**keywords(computing, **chosen), scenarios=varied)
    measures = list(result._contents.measures)
    names = names or ([] if measures else [result._contents.main_variable()])
    differences = [
        row | {"measure": name}
        for name in measures * difference
        for row in result.difference(name).to_dict("records")
    ]
    try:
        reporting.save_and_print(result, outputs, names, differences)
    finally:
        if outputs.plot is not None and measures:
            result.plot_sweep(path=outputs.plot)
        elif outputs.plot is not None:
            result.plot(names[0], path=outputs.plot)


def _run_keywords(inputs: ModelInputs, given: RunOptions) -> dict[str, object]:
    """Those that `simulate` and `sweep` share."""
    from stochepi.ensemble.methods import STOCHASTIC_METHODS

    with fields.at("--method"):
        fields.choice(given.method, (*STOCHASTIC_METHODS, "ode"))
    widths = values.assignments(given.precision, "--precision", "peak_I=5")
    precision = {name: values.number(text, "--precision") for name, text in widths.items()}
    chosen = {name: getattr(given, name) for name in _AS_GIVEN} | {"step": values.step(given.step)}
    chosen |= {"measures": values.items(given.measure) or None, "precision": precision or None}
    return keywords(_with_draws(inputs, given.draw), **chosen)


def _with_draws(inputs: ModelInputs, draws: Many) -> ModelInputs:
    # Values by node are copied too, since the ODE for a plot is solved without the draws.
    parameters, initial = (
        {name: dict(value) if isinstance(value, dict) else value for name, value in section.items()}
        for section in (inputs.parameters, inputs.initial)
    )
    for target, text in values.assignments(draws, "--draw", "'beta=uniform(0.3,0.5)'").items():
        name, node = values.sides(target, "@")
        is_count = split_labels(name)[0] in inputs.model.compartments
        option, section = ("--initial", initial) if is_count else ("--set", parameters)
        entries, key = (section, name) if name == target else (section.setdefault(name, {}), node)
        if not isinstance(entries, dict) or key in entries:
            raise StochepiError(f"{target} has both {option} and --draw. Remove one.")
        entries[key] = values.distribution(text)
    return inputs._replace(parameters=parameters, initial=initial)


def _check_for_ode(given: RunOptions, history: str | None, scheduler: str | None) -> None:
    # A seed and a single run change nothing, so that --method can be switched on an otherwise equal command.
    allowed = {"method", "seed", "rtol", "record", *(["runs"] if given.runs == 1 else [])}
    for name, value in (vars(given) | {"history": history, "scheduler": scheduler}).items():
        if name not in allowed and value not in (None, []):
            raise StochepiError(
                f"--{name} does not apply to one solution of the ODE. Remove it, or change --method."
            )


def _solve(inputs: ModelInputs, rtol: float | None = None) -> "Result":
    from stochepi.meanfield import solve

    return solve(**keywords(inputs, rtol=rtol))


def _variables(inputs: ModelInputs, outputs: OutputOptions, ensemble: RunOptions) -> list[str]:
    names = values.items(outputs.variable)
    kept = inputs.record or [*inputs.model.compartments, *inputs.model.outputs]
    for name in names:
        for labelled in re.findall(r"\w+\s*\[[^\]]*\]", name):
            inputs.model._strata.select(labelled)
        if _unlabelled(name) not in map(_unlabelled, kept):
            raise StochepiError(f"--variable {name} is not recorded; see --record. {suggestion(name, kept)}")
    if ensemble.keep == "measures" and (names or outputs.summary):
        raise StochepiError("--variable and --summary need the runs over time. Remove --keep measures.")
    return names


def _unlabelled(name: str) -> str:
    return re.sub(r"\s*\[[^\]]*\]", "", name)


def _view(
    given: _PlotOptions, path: Text, inputs: ModelInputs, ensemble: RunOptions, names: list[str]
) -> str:
    if path is None and (given.view or given.ode or given.log):
        raise StochepiError("--view, --ode and --log describe a figure. Give --plot FILE.png as well.")
    if given.period is not None and (path is None or not names or given.view not in (None, "curves")):
        raise StochepiError(
            "--period draws curves of a transition. Give --plot FILE.png and --variable NAME."
        )
    if given.by is not None:
        with fields.at("--by"):
            inputs.model._strata[given.by]
    moving = path is not None and path.lower().endswith(ANIMATION)
    with fields.at("--view"):
        view = fields.choice(given.view or ("graph" if moving else "curves"), list(_VIEWS))
    network = "--network" if view == "graph" else "--network of places"
    needs = _VIEWS["curves" if given.by else view]
    for wrong, message in (
        (given.by and view not in ("curves", "heatmap"), "--by goes with --view curves or heatmap"),
        (given.by and path and len(names) > 1, "A plot --by label shows one --variable"),
        (given.by and ensemble.keep == "measures", "--by needs the runs over time. Remove --keep measures"),
        (not isinstance(inputs.population, needs), f"The {view} view needs a {network}"),
        (moving and view != "graph", "Only the graph can be animated. Plot to a .png"),
        (given.ode and view not in ("curves", "nodes"), "--ode goes with --view curves or nodes. Remove it"),
        (len(names) > 1 and view not in ("curves", "arrivals"), f"The {view} view shows one --variable"),
        (path and ensemble.keep == "measures", "--plot needs the runs over time. Remove --keep measures"),
    ):
        if wrong:
            raise StochepiError(f"{message}.")
    return view


def _plot(
    result: "Result", path: str, view: str, names: list[str], given: _PlotOptions, ode: "Result | None"
) -> None:
    name, log = names[0] if names else None, given.log
    if view == "curves":
        result.plot(names or None, by=given.by, every=given.period, ode=ode, log=log, path=path)
    elif view == "nodes":
        result.plot_nodes(name, ode=ode, log=log, path=path)
    elif view == "heatmap":
        result.plot_heatmap(name, by=given.by or "node", log=log, path=path)
    elif view == "arrivals":
        result.plot_arrivals(names or None, path=path)
    else:
        (result.animate if path.lower().endswith(ANIMATION) else result.plot_graph)(name, log=log, path=path)
