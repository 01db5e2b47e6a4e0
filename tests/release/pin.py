"""Pin a release: `PYTHONPATH=RELEASE:tests python -P -m release.pin`, where RELEASE is a checkout of it.

Writes a folder named after its version, beside this file. Expected values are taken from the results in
memory, so they do not depend on any version's reader.
"""

import json
import shutil
from pathlib import Path

import networkx as nx
from manual import BLOCK, examples, pages
from release import interface, readings
from scipy import stats

import stochepi as se

HERE = Path(__file__).parent
SIR = se.Model(
    population=60,
    infected=["I"],
    parameters={"beta": 0.9, "gamma": 0.3},
    initial={"S": "rest", "I": 5, "R": 0},
    transitions={"infection": "S -> I : beta * S * contact(I)", "recovery": "I -> R : gamma * I"},
    outputs={"prevalence": "I / N"},
)
EVENTS = [
    {"name": "closing", "when": "I >= 8", "set": {"beta": 0.4}, "once": True},
    {"name": "end", "when": "R >= 20", "stop": True},
]
GRID = {"times": [0, 3, 6, 12]}
RUNS = {"model": SIR, "runs": 3, "seed": 1, "workers": 1, **GRID}
MEASURES = [
    *("peak(I)", "peak_time(I)", "final(R)", "final_size", "extinction_time"),
    *("first_passage(I, 10)", "reaches(I, 10)", "time_above(I, 10)"),
]


def places(coupling, weight, **keywords):
    graph = nx.DiGraph()
    graph.add_weighted_edges_from([("city", ("farm", 1), weight), (("farm", 1), 7, 2 * weight)])
    return se.Metapopulation(graph, coupling, size={"city": 60, ("farm", 1): 30, 7: 20}, **keywords)


def requests():
    """By name, the call and keywords that make each stored result. Names without .nc are stores."""
    by_node = {
        "population": places("commuting", 5, away=0.25, scale="1 - 0.5 * step(4)"),
        "initial": {"I": {"city": 6}},
        "parameters": {"beta": {7: 0.5}, "gamma": se.Table([0, 5], [0.3, 0.4], interpolate=True)},
        "measures": ["peak(I, by_node)"],
    }
    local = SIR.replace(events=[{"when": "I >= 7", "set": {"beta": 0.1}, "scope": "node"}])
    people = {"population": se.ContactNetwork(nx.wheel_graph(8)), "initial": {"I": [0, 3]}, "history": True}
    draws = {"beta": stats.uniform(0.5, 0.5), "gamma": [0.2, 0.3, 0.4]}
    table = {"usual": {}, "masks": {"beta": 0.4}, "late": {"beta": "0.9 - 0.5 * step(3)", "I": 2}}
    simulations = {
        "runs.nc": {"record": ["S", "I", "prevalence", "infection"]},
        "leaping.nc": {"method": "tau-leap", "tolerance": 0.05, "population": 50_000},
        "fixed-step.nc": {"method": "tau-leap", "step": 0.5},
        "mesa.nc": {"method": "mesa"},
        "commuting.nc": by_node,
        "migration.nc": {"model": local, "population": places("migration", 0.05, immobile=["I"])},
        "contact-network.nc": people,
        "events.nc": {"model": SIR.replace(events=EVENTS)},
        "draws.nc": {"parameters": draws},
        "dates.nc": {"start": "2020-02-26", "model": SIR.replace(events=EVENTS)},
        "measures.nc": {"measures": MEASURES, "keep": "measures"},
        "summary.nc": {"keep": "summary", "population": places("contact", 0.1), "record": ["I"]},
        "store-paths": {"model": SIR.replace(events=EVENTS), "measures": ["peak(I)"]},
        "store-summary": {"keep": "summary", "record": ["I"]},
        "store-measures": {"keep": "measures", "measures": ["peak(I)"], "parameters": draws},
    }
    return {name: (se.simulate, RUNS | more) for name, more in simulations.items()} | {
        "ode.nc": (se.solve, {"model": SIR.replace(events=EVENTS[:1]), **GRID}),
        "ode-nodes.nc": (se.solve, {"model": SIR, "population": places("contact", 0.1), **GRID}),
        "grid.nc": (se.sweep, RUNS | {"scenarios": {"beta": [0.5, 1], "I": [2, 4]}, "measures": "peak(I)"}),
        "table.nc": (se.sweep, RUNS | {"scenarios": table}),
        "ode-grid.nc": (se.sweep, {"model": SIR, "scenarios": {"beta": [0.5, 1]}, "method": "ode", **GRID}),
        "store-sweep": (se.sweep, RUNS | {"scenarios": {"beta": [0.5, 1]}}),
    }


def write_results(folder):
    expected = {}
    for name, (call, keywords) in requests().items():
        result = call(**keywords)
        expected[name] = readings.of_result(result)
        if name.endswith(".nc"):
            result.save(folder / name)
        else:
            call(**keywords, store=folder / name)
        if name in ("runs.nc", "dates.nc", "commuting.nc", "grid.nc"):
            result.save((folder / name).with_suffix(".csv"))

    # As a kill after the first chunk leaves it.
    unfinished = folder / "store-unfinished"
    se.simulate(**RUNS | {"runs": 500, "record": ["I"]}, store=unfinished)
    first, *later = sorted(unfinished.glob("runs-*.nc"))
    assert later
    for path in [*later, unfinished / "result.nc"]:
        path.unlink()
    done = se.simulate(**RUNS | {"runs": int(first.stem.split("-")[-1]), "record": ["I"]})
    expected[unfinished.name] = readings.of_result(done)
    for path in folder.glob("*/.*"):
        path.unlink()
    return expected


def write_manual(release, folder):
    for page in pages(release):
        if any(examples(page)):
            blocks = [found[0] for found in BLOCK.finditer(page.read_text()) if not found[1]]
            frozen = folder / page.relative_to(release)
            frozen.parent.mkdir(parents=True, exist_ok=True)
            frozen.write_text("\n\n".join(blocks) + "\n")


def write_lines(path, entries):
    lines = [f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in entries.items()]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def main():
    folder = HERE / se.__version__
    (folder / "results").mkdir(parents=True)
    snapshot = interface.snapshot(interface.public_names())
    (folder / "interface.json").write_text(json.dumps(snapshot, indent=1) + "\n")
    write_manual(Path(se.__file__).parents[1], folder / "manual")
    write_lines(folder / "results.json", write_results(folder / "results"))
    shutil.copytree(HERE / "models", folder / "models")
    models = {path.name: readings.of_model(se.load(path)) for path in sorted(folder.glob("models/*.toml"))}
    write_lines(folder / "models.json", models)


if __name__ == "__main__":
    main()
