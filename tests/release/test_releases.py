"""A program written against any release keeps working. `pin.py` writes a folder for each; never edit one."""

import csv
import json
from contextlib import nullcontext
from pathlib import Path

import pytest
from manual import ROOT, examples, run_examples
from release import interface, readings

import stochepi as se

HERE = Path(__file__).parent


def each(pattern):
    paths = sorted(HERE.glob(f"[0-9]*/{pattern}"))
    assert paths
    return pytest.mark.parametrize("path", paths, ids=lambda path: path.relative_to(HERE).as_posix())


def expected(path):
    return json.loads(path.parent.with_suffix(".json").read_text())[path.name]


@each("interface.json")
def test_names_arguments_defaults_and_flags_are_kept(path):
    pinned = json.loads(path.read_text())
    assert interface.breaks(pinned, interface.snapshot(pinned["names"])) == []
    assert set(pinned["names"]) <= set(interface.public_names())


@pytest.mark.parametrize(
    ("later", "is_break"),
    [
        (lambda a, b=1, c=2, *, new=0, d=3: 0, False),
        (lambda a, b=1: 0, True),
        (lambda a, b=2, *, d=3: 0, True),
        (lambda a, c=2, b=1, *, d=3: 0, True),
        (lambda a, *, b=1, d=3: 0, True),
        (lambda a, b=1, *, d=3, new: 0, True),
    ],
)
def test_only_optional_arguments_may_be_added(later, is_break):
    earlier = interface.arguments(lambda a, b=1, *, d=3: 0)
    assert bool(interface.breaks(earlier, interface.arguments(later))) == is_break


@each("manual/**/*.md")
def test_the_examples_of_its_manual_run(path, tmp_path, monkeypatch):
    current = ROOT.joinpath(*path.relative_to(HERE).parts[2:])
    remaining = examples(current) if current.exists() else iter(())
    if all(example in remaining for example in examples(path)):
        pytest.skip("the current page runs the same examples")
    monkeypatch.chdir(tmp_path)
    run_examples(path)


@each("results/*[!v]")
def test_stored_results_read_back(path):
    is_unfinished = path.name == "store-unfinished"
    with pytest.warns(se.StochepiWarning, match="Opening the first") if is_unfinished else nullcontext():
        result = se.open(path)
    assert readings.differences(expected(path), readings.of_result(result), rtol=1e-14) == []


@each("results/*.csv")
def test_tables_are_written_as_they_were(path, tmp_path):
    se.open(path.with_suffix(".nc")).save(tmp_path / path.name)
    was, now = (list(csv.reader(file.read_text().splitlines())) for file in (path, tmp_path / path.name))
    assert now == was


@each("models/*.toml")
def test_model_files_mean_the_same(path):
    assert readings.differences(expected(path), readings.of_model(se.load(path)), rtol=1e-6) == []
