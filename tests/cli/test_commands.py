import io
import os
import re
import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import typer.main

import stochepi as se
from stochepi import catalog
from stochepi.cli import progress, values
from stochepi.cli.application import app
from stochepi.cli.options import ComputeOptions

SIR = se.load("sir")
COMMANDS = ["models", "show", "run", "compare", "analyze", "sweep"]
TOWNS = "--network flows.csv --nodes towns.csv"
ODD = "[b]Hull[/b] :smile: =1"


@pytest.fixture(autouse=True)
def files(stochepi):
    Path("flows.csv").write_text(f"from,to,flow\nLeeds,{ODD},0.5\n{ODD},Leeds,0.25\n")
    Path("towns.csv").write_text(f"name,population\nLeeds,800\n{ODD},200\n")
    Path("people.txt").write_text("a b\nb c\nc a\nc d\n")
    Path("beta.csv").write_text("date;beta\n01/03/2020;0,5\n11/03/2020;0,1\n")


def means(report):
    return {row["measure"]: row["mean"] for row in report["estimates"]}


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_examples_that_parse(stochepi, command):
    assert f"stochepi {command}" in stochepi(f"{command} --help").out
    group = typer.main.get_command(app)
    examples = re.findall(r"(?m)^\s*stochepi (\w+)([^>\n]*)", group.commands[command].help)
    assert len(examples) >= 2
    for name, arguments in examples:
        group.commands[name].make_context(name, shlex.split(arguments))


def test_the_bare_command_and_the_version(stochepi):
    assert all(command in stochepi("").out for command in COMMANDS)
    assert stochepi("--version").out == f"stochepi {se.__version__}\n"


def test_models_lists_the_catalog(stochepi, as_json):
    assert re.findall(r"(?m)^\S+", stochepi("models").out) == list(catalog.files())
    assert {"name": "sir", "compartments": ["S", "I", "R"]}.items() <= as_json("models")[-3].items()


def test_a_copied_model_is_the_same_model(stochepi, as_json):
    Path("mine.toml").write_text(stochepi("show sir --toml").out)
    assert "#" in Path("mine.toml").read_text()
    assert se.load("mine.toml") == SIR == se.Model(**as_json("show mine.toml"))


def test_show_gives_the_declaration_equations_and_diagram(stochepi):
    text = stochepi("show sir --diagram flows.svg").out
    assert "I -> R : gamma * I" in text
    assert "dR/dt" in text
    assert "<svg" in Path("flows.svg").read_text()
    assert r"\gamma" in stochepi("show sir --latex").out


def test_users_text_is_printed_as_it_is(stochepi):
    Path("odd.toml").write_text(SIR.replace(name="[/red] :smile:", description="\x1b[2J").to_toml())
    assert "[/red] :smile:\n\\x1b[2J" in stochepi("show odd.toml").out
    assert "[/red] :smile:" in stochepi("run odd.toml --method ode").out
    assert ODD in stochepi(f"run sir {TOWNS} --initial 'I@[b]Hull[/b] :smile:=1'", 2).err


def test_run_gives_the_numbers_of_the_library(stochepi, as_json):
    line = "run sir --population 1,000 --runs 1e1 --seed 3 --set beta=1/2 --initial I=5 --until 30 --every 2"
    report = as_json(f"{line} --out runs.nc --out runs.csv --summary summary.csv --plot runs.png --ode")
    runs = se.simulate(
        SIR, population=1000, runs=10, seed=3, parameters={"beta": 0.5}, initial={"I": 5}, until=30, every=2
    )
    assert (se.open("runs.nc")["I"] == runs["I"]).all()
    assert pd.read_csv("runs.csv")["I"].tolist() == runs["I"].values.ravel().tolist()
    assert (report["seed"], report["runs"]) == (3, 10)
    assert means(report)["peak I"] == runs["I"].max("time").mean()
    assert set(pd.read_csv("summary.csv")["variable"]) == {"S", "I", "R"}
    assert Path("runs.png").read_bytes().startswith(b"\x89PNG")
    assert stochepi(f"{line} --out -")[1:] == (Path("runs.csv").read_text(), "")
    assert means(as_json(f"{line} --keep summary"))["final R"] == pytest.approx(means(report)["final R"])
    assert means(as_json(f"{line} --store store --workers 1")) == means(report)
    assert stochepi(f"{line} --store store").out == stochepi(line).out
    assert f"{means(report)['final R']:.0f} ± " in stochepi(line).out
    assert (se.open("store")["I"] == runs["I"]).all()


def test_a_drawn_seed_is_printed_and_repeats_the_run(stochepi):
    first = stochepi("run sir --population 500 --runs 3").out
    assert (
        stochepi(f"run sir --population 500 --runs 3 --seed {re.search(r'seed +([0-9]+)', first)[1]}").out
        == first
    )


def test_measures_and_draws(as_json):
    line = "run sir --population 500 --runs 200 --seed 1 --draw 'beta=uniform(0.3, 0.4)' --out runs.nc"
    report = as_json(f"{line} --keep measures --measure 'first_passage(I, 20),final_size'")
    assert list(means(report)) == ["first_passage_I", "final_size"]
    drawn = se.open("runs.nc").inputs["parameters"]["beta"]
    assert 0.3 < drawn.min() < 0.31 < 0.39 < drawn.max() < 0.4


def test_the_ode_is_drawn_beside_runs_with_one_node_set_and_another_drawn(stochepi):
    Path("links.csv").write_text("source,target\nA,B\nB,A\n")
    by_node = "--set beta@A=0.4 --draw 'beta@B=uniform(0.3,0.4)'"
    stochepi(f"run sir --network links.csv --size 50 --until 5 {by_node} --plot runs.png --ode")
    assert Path("runs.png").exists()


@pytest.mark.parametrize(
    ("law", "mean", "sd"),
    [
        ("normal(3,2)", 3, 2),
        ("gamma(4,2)", 8, 4),
        ("beta(1,1)", 0.5, 12**-0.5),
        ("lognormal(2,1)", 3.29744, 4.32239),
    ],
)
def test_laws_take_their_stated_arguments(law, mean, sd):
    found = values.distribution(law)
    assert (found.mean(), found.std()) == pytest.approx((mean, sd), rel=1e-5)


def test_events_are_reported(stochepi, as_json):
    Path("m.toml").write_text(SIR.replace(events=[{"name": "lock", "when": "t >= 5"}]).to_toml())
    assert as_json("run m.toml --method ode")["events"] == [
        {"event": "lock", "runs": 1, "firings": 1, "first_time": 5}
    ]
    assert re.search(r"lock +4 +4 +5\n", stochepi("run m.toml --population 100 --runs 4").out)


def test_a_dated_schedule(stochepi):
    line = "run sir --method ode --set beta=beta.csv --start 2020-03-01 --until 2020-03-21 --out -"
    assert "Say which with --dayfirst or --no-dayfirst." in stochepi(line, 2).err
    frame = pd.read_csv(io.StringIO(stochepi(f"{line} --dayfirst --interpolate").out))
    expected = se.solve(SIR, parameters={"beta": se.Table([0, 10], [0.5, 0.1], True)}, until=20)
    assert frame["I"].values == pytest.approx(expected["I"].values)
    assert frame["date"].iloc[-1] == "2020-03-21"


@pytest.mark.parametrize("view", ["nodes", "heatmap", "arrivals", "graph"])
def test_a_network_with_values_by_node(stochepi, view):
    stochepi(
        f"run sir {TOWNS} --method ode --initial 'I@{ODD}=7' --set beta=0.4 --set beta@Leeds=0.6 --until 9 "
        f"--coupling migration --immobile I --scale '1 - step(5)' --out o.nc --plot p.svg --view {view}"
    )
    places = se.Metapopulation.from_matrix(
        [[0, 0.5], [0.25, 0]], [800, 200], ["Leeds", ODD], "migration", immobile=["I"], scale="1 - step(5)"
    )
    parameters = {"beta": {"Leeds": 0.6, ODD: 0.4}}
    expected = se.solve(SIR, population=places, initial={"I": {ODD: 7}}, parameters=parameters, until=9)
    assert se.open("o.nc")["R"].values == pytest.approx(expected["R"].values)
    assert "[b]Hull[/b]" in Path("p.svg").read_text()


def test_people_are_seeded_by_name_and_their_history_saved(stochepi):
    stochepi(
        "run sir --network people.txt --method mesa --initial I@d --set beta=50 --seed 1 --history h.csv"
    )
    infections = pd.read_csv("h.csv").dropna(subset="source")
    assert infections[["source", "person"]].values.tolist()[0] == ["d", "c"]


def test_sweep_over_a_grid(stochepi, as_json):
    line = "sweep sir --vary beta=0.3:0.5:0.1 --vary I=1,10 --method ode --measure 'final(R)' --difference"
    report = as_json(f"{line} --plot s.png")
    assert [(row["beta"], row["initial_I"]) for row in report["estimates"]] == [
        (beta, count) for beta in (0.3, 0.4, 0.5) for count in (1, 10)
    ]
    last = se.solve(SIR, parameters={"beta": 0.5}, initial={"I": 10})["R"].values[-1]
    assert report["estimates"][-1]["mean"] == pytest.approx(last, rel=1e-5)
    assert report["differences"][-1]["mean"] == pytest.approx(last - report["estimates"][0]["mean"], rel=1e-4)
    assert f"{last:,.0f}" in stochepi(line).out
    assert Path("s.png").stat().st_size > 1000


def test_sweep_over_a_table_as_excel_saves_it(as_json):
    Path("plans.csv").write_text(
        "Plans\n\nScenario;Beta;I\nbase;;\n01;0,45;\nlate;0.5*step(9);1 000\n", "utf-16"
    )
    rows = as_json("sweep sir --scenarios plans.csv --method ode --measure 'peak(I)'")["estimates"]
    assert [(row["scenario"], str(row["beta"]), row["initial_I"]) for row in rows] == [
        ("base", str(SIR.parameters["beta"]), SIR.initial["I"]),
        ("01", "0.45", SIR.initial["I"]),
        ("late", "0.5*step(9)", 1000),
    ]


def test_compare(stochepi, as_json):
    line = "compare sir --sizes 200,2e3 --initial 'I=0.05*N0' --runs 20 --seed 1 --no-leaping --until 60"
    expected = se.compare(
        SIR, sizes=[200, 2000], initial={"I": "0.05*N0"}, runs=20, seed=1, leaping=False, until=60
    )
    assert as_json(f"{line} --out t.csv --report r.html") == expected.to_dict()
    assert len(pd.read_csv("t.csv")) == 2
    assert "<html" in Path("r.html").read_text()
    assert stochepi(line).out == f"{expected}\n"


def test_analyze(stochepi, as_json):
    line = "analyze sir --set beta=0.75 --set gamma=0.25 --threshold beta --sensitivity"
    report = as_json(line)
    assert (report["r0"], report["thresholds"]["beta"]) == pytest.approx((3, 0.25))
    assert len(report["sensitivity"]) == 2
    assert "R0 = 1 at beta = 0.25" in stochepi(line).out


@pytest.mark.parametrize(
    ("line", "words"),
    [
        *[
            ("rnu", "No such command"),
            ("run", "MODEL"),
            ("run sier", "Did you mean"),
            ("run sir --sed 1", "--seed"),
        ],
        ("run sir --runs many", "--runs"),
        ("run sir --population lots", "--population takes a number"),
        ("run sir --until soon", "--until takes a time"),
        ("run sir --method gilespie", "'gillespie'"),
        ("run sir --set beta", "NAME=VALUE"),
        ("run sir --set beta=0,4", "decimal mark"),
        ("run sir --set beta=1 --set beta=2", "twice"),
        ("run sir --set bta=1", "'beta'"),
        ("run sir --set beta=-1 --method ode", "infection"),
        ("run sir --initial I=0.5", "whole people"),
        ("run sir --initial I@Leeds=1", "needs a --network"),
        ("run sir --times 5:0", "range"),
        ("run sir --times 1,2 --every 1", "one of them"),
        ("run sir --draw 'beta=uniform(2,1)'", "uniform(low, high)"),
        ("run sir --method ode --runs 5", "--runs does not apply"),
        ("run sir --rtol 1e-3", "--method ode"),
        ("run sir --coupling commuting", "--network"),
        ("run sir --network flow.csv", "'flows.csv'"),
        (f"run sir {TOWNS} --population 5", "--size"),
        (f"run sir {TOWNS} --initial I@Leads=5", "'Leeds'"),
        ("run sir --network people.txt --initial I@a=20", "one person"),
        ("run sir --scheduler ' '", "scheduler"),
        ("sweep sir", "--vary"),
        ("sweep sir --vary beta=1 --difference", "--measure"),
        ("sweep sir --scenarios towns.csv", "cannot be varied"),
        ("compare sir --sizes big", "--sizes"),
        ("show sir --toml --json", "one of them"),
    ],
)
def test_bad_input_exits_2_with_one_message(stochepi, line, words):
    outcome = stochepi(line, 2)
    assert (outcome.out, outcome.err.count("\n"), outcome.err[:7]) == ("", 1, "Error: ")
    assert words in outcome.err


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("run sir --out nowhere/x.csv", "folder does not exist"),
        ("run sir --out x.xls", ".nc"),
        ("run sir --plot x.doc", ".png"),
        ("run sir --out x.csv --summary x.csv", "already uses"),
        (f"run sir {TOWNS} --out flows.csv", "already uses"),
        ("run sir --plot x.png --variable J", "not recorded"),
        ("run sir --plot x.png --view heatmap", "--network"),
        ("run sir --json --out -", "both print"),
        ("sweep sir --vary beta=1 --plot nowhere/x.png", "folder does not exist"),
        ("compare sir --report x.pdf", ".html"),
    ],
)
def test_outputs_are_checked_before_the_work(stochepi, monkeypatch, line, words):
    monkeypatch.setattr(progress, "_Progress", lambda _: pytest.fail("the work began"))
    assert words in stochepi(line, 2).err


def test_a_warning_is_one_plain_line(stochepi):
    Path("one.csv").write_text("source,target\na,b\n")
    message = stochepi("run sir --method ode --network one.csv --size 100").err
    assert re.fullmatch(r"Warning: one.csv lists no edge in both .* with --no-directed\.\n", message)


@pytest.mark.parametrize(("terminal", "expected"), [(False, "Running: 3 of 8"), (True, "3/8")])
def test_long_work_shows_progress_on_standard_error(monkeypatch, capsys, terminal, expected):
    for name in ("DELAY_SECONDS", "LOG_SECONDS"):
        monkeypatch.setattr(progress, name, 0.01)
    monkeypatch.setenv("TERM", "xterm")
    screen = type("Screen", (io.StringIO,), {"isatty": lambda _: terminal})()
    monkeypatch.setattr(sys, "stderr", screen)
    with progress.working("Running", ComputeOptions()) as computing:
        computing.progress(3, 8)
        deadline = time.monotonic() + 30
        while expected not in screen.getvalue() and time.monotonic() < deadline:
            time.sleep(0.02)
    assert expected in screen.getvalue()
    assert capsys.readouterr().out == ""


def test_a_small_run_loads_no_library_that_it_does_not_need(stochepi):
    stochepi("run sir --population 100")
    script = (
        "import sys, stochepi.cli as c; c.main(['run', 'sir', '--population', '100']); print(*sys.modules)"
    )
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    heavy = {"numba", "pandas", "xarray", "scipy", "matplotlib", "sympy", "networkx", "mesa", "rich", "h5py"}
    assert "stochepi.results" in loaded.split()
    assert not heavy & set(loaded.split())


@pytest.mark.skipif(os.name != "posix", reason="sends a signal")
def test_ctrl_c_stops_a_long_run_cleanly(stochepi):
    stochepi("run sir --population 100")
    script = (
        "import sys, stochepi.cli as c, stochepi.cli.progress as p; p.LOG_SECONDS = 0.2; sys.exit(c.main())"
    )
    arguments = shlex.split("run sir --population 1e13 --initial I=1e10 --out x.csv")
    with subprocess.Popen(
        [sys.executable, "-c", script, *arguments],
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            assert any("0 of 1" in line for line in process.stderr)
            process.send_signal(signal.SIGINT)
            rest = process.communicate(timeout=60)[1]
        finally:
            process.kill()
    assert (process.returncode, rest.splitlines()[-1], "Traceback" in rest) == (130, "Interrupted.", False)
    assert not list(Path().glob("*x.csv"))


def test_ranges_hold_the_numbers_as_typed():
    assert np.array(values.with_ranges("0.1:0.3:0.1,7,3:1:-1", ""), float).tolist() == [
        0.1,
        0.2,
        0.3,
        7,
        3,
        2,
        1,
    ]
    assert values.with_ranges("min(a, b), 2020-03-01 12:00", "") == ["min(a, b)", "2020-03-01 12:00"]


def test_a_saved_result_in_place_of_a_model(stochepi):
    stochepi("run sir --method ode --out saved.nc")
    assert "looks like a saved result" in stochepi("show saved.nc", status=2).err
