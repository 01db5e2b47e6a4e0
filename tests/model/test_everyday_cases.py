"""Graph views, formulas of t that tie, and unusual surroundings."""

import math
import os
import signal
import subprocess
import sys
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from laws import ENGINES, mean_agrees, run_on, values
from llvmlite import binding as llvm

import stochepi as se

ROOT = Path(__file__).parents[2]
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and scripts")
SI = se.Model(initial={"S": "rest", "I": 0}, transitions=["S -> I : S * contact(I)"])


def python(script, **environment):
    done = subprocess.run(
        [sys.executable, "-c", script],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("method", ["gillespie", "mesa"])
@pytest.mark.parametrize(("case", "rate"), [("b", 1), ("a", 0.01)])
def test_an_undirected_view_with_two_weights_is_read_alike_by_every_method(method, case, rate):
    graph = nx.DiGraph([("a", "b", {"weight": 1}), ("b", "a", {"weight": 0.01})])
    with pytest.warns(se.StochepiWarning, match="Each direction keeps its own"):
        people = se.ContactNetwork(graph.to_undirected(as_view=True), normalize=False)
    request = {"population": people, "initial": {"I": [case]}, "times": [1]}
    runs = se.simulate(SI, runs=600, seed=1, method=method, workers=1, **request)
    assert se.solve(SI, **request)["I"].item() == pytest.approx(2 - math.exp(-rate))
    assert mean_agrees(runs["I"].values.ravel(), 2 - math.exp(-rate))


def test_a_view_that_hides_one_direction_exposes_one_way():
    view = nx.subgraph_view(nx.path_graph(2), filter_edge=lambda i, j: i < j)
    with pytest.warns(se.StochepiWarning, match="undirected view"):
        people = se.ContactNetwork(view)
    ends = [
        se.simulate(SI, population=people, initial={"I": [k]}, times=[99], seed=1)["I"].item() for k in (0, 1)
    ]
    assert ends == [1, 2]


def test_a_view_of_a_multigraph_leaves_out_the_edges_that_it_hides():
    graph = nx.MultiGraph([("a", "b"), ("a", "b"), ("b", "c"), ("a", "c")])
    people = se.ContactNetwork(graph.edge_subgraph([("a", "b", 1), ("b", "c", 0)]))
    assert people.weights.toarray().tolist() == [[0, 1, 0], [1, 0, 1], [0, 1, 0]]


def test_a_view_keeps_the_order_of_its_graph_and_its_own_for_a_list_of_sizes():
    graph = nx.path_graph([f"town {k}" for k in range(40)])
    chosen = list(graph)[5:17]
    view = graph.subgraph(chosen)
    towns = se.Metapopulation(view, size=[int(label.split()[1]) for label in view])
    assert (list(towns.labels), list(towns.sizes)) == (chosen, list(range(5, 17)))


def test_runs_on_a_view_do_not_depend_on_hashing(tmp_path):
    script = f"""
import networkx as nx, stochepi as se
graph = nx.MultiDiGraph()
for k in range(400):
    graph.add_edge(f"p{{k % 40}}", f"p{{(k % 40 + 1 + k % 3) % 40}}", key=f"k{{k}}", weight=1 / (k + 3))
people = se.ContactNetwork(graph.subgraph(f"p{{k}}" for k in range(12)).to_undirected(as_view=True))
request = dict(model=se.load("sir"), population=people, initial={{"I": 2}}, runs=3, seed=1, history=True)
se.simulate(**request, store={str(tmp_path)!r})
print(se.Metapopulation(graph, "migration", size=9, immobile=set("ABCDEFG")).immobile)
print(people.weights.data.tolist(), se.simulate(**request).history.to_csv())
"""
    assert python(script, PYTHONHASHSEED="1") == python(script, PYTHONHASHSEED="2")


SEASON = "(1 + 0.5 * sin(t))"
# Each with its integral to t = 40.
TIES = {
    "min(ramp(0, 20), t / 20)": 30,
    "max(ramp(0, 20), 0.05 * t)": 40,
    "abs(ramp(0, 20) - 0.05 * t)": 10,
    "max(0, 0.05 * t - ramp(0, 20))": 10,
    "min(line, t / 10)": 75,
    "max(sin(t)^2, 1 - cos(t)^2)": 20 - math.sin(80) / 4,
    "min(1 - exp(-t), t)": 39,
    "0.05 * t <= ramp(0, 20)": 20,
    "0.05 * t < ramp(0, 20) or t > 30": 10,
    "0.05 * t != ramp(0, 20)": 20,
    "ramp(0, 20) + (1 - 0.05 * t) >= 1": 20,
    f"{SEASON} * step(10) - {SEASON} >= 0": 30,
    f"max({SEASON}, 1) == {SEASON}": 40 - 6 * math.pi,
    "exp(-t / 10) <= exp(-0.1 * t)": 40,
    "t / 20 + exp(-1e4 * (t - 23.7)^2) > 0.05 * t + 0.5": 0.02 * math.sqrt(math.log(2)),
    # A brief difference between curves that are tied on either side of it.
    "t + max(0, (t - 23) * (23.1 - t)) > t": 0.1,
}


def arrivals(rate):
    line = se.Table([0, 7, 30], [0, 0.7, 3], interpolate=True)
    return se.Model(initial={"X": 0}, parameters={"line": line}, transitions=[f"-> X : {rate}"])


@pytest.mark.parametrize("rate", TIES)
def test_the_ode_follows_sides_that_coincide(rate):
    assert se.solve(arrivals(rate), times=[40])["X"].item() == pytest.approx(TIES[rate], rel=1e-6)


def test_a_bump_between_samples_is_not_taken_for_a_tie():
    found = se.solve(arrivals("t / 20 + exp(-1e4 * (t - 23.7)^2) > 0.05 * t"), times=[40])["X"].item()
    # For so long the bump is above 1e-12; it is above 1e-16 for 0.122.
    assert 0.105 < found < 0.122


TIED = "min(ramp(0, 20), t / 20) + (0.05 * t <= ramp(0, 20))"


@pytest.mark.parametrize("engine", ENGINES)
def test_every_engine_follows_sides_that_coincide(engine):
    model = se.Model(initial={"X": 20}, transitions=[f"X -> : X * ({TIED}) / 50"])
    runs = run_on(engine, model, runs=300, step=0.1, times=[40], workers=1)
    assert mean_agrees(values(runs, "X")[:, 0], 20 / math.e)


def test_sweeps_and_the_master_equation_follow_sides_that_coincide():
    model = se.Model(initial={"X": 20}, parameters={"k": 0.02}, transitions=[f"X -> : k * X * ({TIED})"])
    swept = se.sweep(model, {"k": [0.02, 0.04]}, method="ode", times=[40], workers=1)
    np.testing.assert_allclose(swept["X"].values.ravel(), 20 * np.exp([-1, -2]), rtol=1e-5)
    assert se.master_equation(model, times=[40]).mean("X")[0] == pytest.approx(20 / math.e, rel=1e-5)


KERNEL = """
from stochepi.compiler.native.jit import kernel, linked
from stochepi.compiler.native.structs import Floats

@linked
def answer(x: float) -> float: ...

@kernel
def double(x: float) -> float:
    return 2 * x

@kernel
def run(cells: Floats) -> None:
    cells[0] = answer(cells[0])

CALLBACKS = (double,)
"""
LINK = '''
import array, ctypes
from stochepi.compiler.native import linker
cells = ctypes.create_string_buffer(array.array("d", [21]).tobytes(), 8)
linker.link("small", """declare double @small.double(double)
define double @model_answer(double %x) { %y = call double @small.double(double %x) ret double %y }""")(cells)
print("answer", array.array("d", cells.raw)[0])
'''


@pytest.fixture
def cold(tmp_path):
    """The surroundings of a process that finds the module `small` and an empty cache."""
    (tmp_path / "small.py").write_text(KERNEL)
    search = os.pathsep.join([str(tmp_path), str(Path(se.__file__).parents[1])])
    return {"STOCHEPI_CACHE": str(tmp_path), "PYTHONPATH": search}


def test_compiling_ignores_whatever_else_is_printed(tmp_path, cold):
    (tmp_path / "sitecustomize.py").write_text(
        "import atexit, io, os, sys\nprint('Welcome', flush=True)\natexit.register(os.write, 1, b'Goodbye')\n"
        "if '-c' not in sys.orig_argv: sys.stdout = io.StringIO()"
    )
    script = LINK + "import sys; print('numba' in sys.modules)"
    assert "answer 42.0\nFalse" in python(script, **cold)


@posix_only
@pytest.mark.parametrize(("name", "is_started"), [("qgis", False), ("python", True)])
def test_compiling_needs_no_python_executable(tmp_path, cold, name, is_started):
    program = tmp_path / name
    program.write_text(f"#!/bin/sh\necho Welcome; : > '{tmp_path}/started'")
    program.chmod(0o700)
    assert "answer 42.0" in python(f"import sys; sys.executable = {str(program)!r}" + LINK, **cold)
    assert (tmp_path / "started").exists() == is_started


@pytest.mark.skipif(not llvm.get_process_triple().startswith("x86_64"), reason="names x86 processors")
def test_a_processor_that_is_unknown_or_cannot_be_run_is_refused():
    # No processor has the instructions of both.
    absent = "skylake-avx512" if llvm.get_host_cpu_features().get("xop") else "bdver2"
    script = f"""
import os, stochepi as se
for os.environ["STOCHEPI_CPU"] in ("x86_64_v3", {absent!r}):
    try:
        se.simulate(se.load("sir"), population=100)
    except se.StochepiError as error:
        print(error)
"""
    unknown, unfit = python(script).splitlines()
    assert "'x86_64_v3', which is not a known processor" in unknown
    assert "this machine lacks" in unfit


@posix_only
def test_the_tests_of_ctrl_c_pass_in_a_background_job():
    test = "tests/ensemble/test_simulate.py::test_ctrl_c_stops_runs_that_would_take_days[paths]"
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", test],
        cwd=ROOT,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_IGN),
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert done.returncode == 0, done.stdout
