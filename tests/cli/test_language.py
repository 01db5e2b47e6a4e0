"""The command line with dated tables, incidence and draws."""

import subprocess
import sys

import stochepi as se

MODEL = se.load("sir").to_toml() + '[[events]]\ntable = "imports.csv"\nmove = "S -> I : amount"\n'


def stochepi(folder, *arguments):
    (folder / "model.toml").write_text(MODEL)
    (folder / "imports.csv").write_text("time,node,amount\n1,York,4\n")
    (folder / "links.csv").write_text("source,target\nLeeds,York\n")
    command = [
        sys.executable,
        "-m",
        "stochepi",
        "run",
        "model.toml",
        "--network",
        "links.csv",
        "--size",
        "50",
    ]
    return subprocess.run([*command, *arguments], cwd=folder, capture_output=True, text=True)


def test_a_table_that_the_model_names_is_not_overwritten(tmp_path):
    done = stochepi(tmp_path, "--out", "imports.csv")
    assert "already uses that file" in done.stderr
    assert (tmp_path / "imports.csv").read_text().startswith("time,node,amount")


def test_counts_and_values_by_node_are_drawn(tmp_path):
    draws = ["--draw", "I@Leeds=uniform(5,9)", "--draw", "beta@York=uniform(0,1)"]
    done = stochepi(tmp_path, *draws, "--record", "I,incidence(infection)", "--runs", "4", "--out", "runs.nc")
    assert done.returncode == 0, done.stderr
    runs = se.open(tmp_path / "runs.nc")
    assert (runs["I"].sel(time=0, node="Leeds") == runs["initial_I@Leeds"]).all()
    assert len(set(runs["beta@York"].values)) == 4
