"""The example of the UK by age is as short as the manual says, and its answer is that of plain numpy."""

import runpy
import sys
import tomllib

import numpy as np
import pytest
from manual import ROOT

EXAMPLE = ROOT / "examples" / "uk_ages.py"


def test_the_uk_example_is_short():
    assert len(EXAMPLE.read_text().splitlines()) <= 15
    assert len(EXAMPLE.with_suffix(".toml").read_text().splitlines()) <= 40


def mean_deaths(uk, doses):
    """The example's daily steps without chance. Arrays run over (dosed or not, age)."""
    declared = tomllib.loads(EXAMPLE.with_suffix(".toml").read_text())
    beta, ifr = declared["parameters"]["beta"], np.array(declared["parameters"]["ifr"]["values"])
    years = np.loadtxt(uk / "demographic/age_distribution.csv", delimiter=",", skiprows=1, usecols=1)
    shares = np.add.reduceat(years, range(0, 80, 5)) / years.sum()
    layers = {}
    for layer in ("home", "school", "work", "community"):
        met = shares[:, None] * np.loadtxt(
            uk / f"contact_matrices/prem_2021/contacts_matrix_{layer}.csv", delimiter=","
        )
        layers[layer] = (met + met.T) / 2 / shares[:, None]
    people, dead = np.multiply.outer([67e6 - 4e4, 2e4, 2e4, 0], np.outer([1, 0], shares)), 0
    for day in range(301):
        waiting, alive = people[:, 0].sum(axis=0), people.sum(axis=(0, 1))
        wanting = np.maximum(waiting - 0.1 * alive, 0)[::-1]
        given = np.clip(doses * (day >= 36) - (wanting.cumsum() - wanting), 0, wanting)[::-1]
        people += (people[:, 0] * given / waiting)[:, None] * [[-1], [1]]
        force = (
            beta * (sum(layers.values()) - (day >= 64) * layers["school"]) @ (people[2].sum(axis=0) / alive)
        )
        infected, ill, ended = (
            -x * np.expm1(-rate)
            for x, rate in zip(people, (np.outer([1, 0.2], force), 0.25, 0.2), strict=False)
        )
        people += [-infected, infected - ill, ill - ended, (1 - ifr) * ended]
        dead += (ifr * ended).sum()
    return dead


@pytest.mark.long
def test_the_uk_example_averts_the_deaths_that_numpy_does(data, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(EXAMPLE), str(data)])
    runpy.run_path(str(EXAMPLE))
    printed = {line.split()[0]: float(line.split()[1]) for line in capsys.readouterr().out.splitlines()[1:-1]}
    assert (tmp_path / "uk_ages.png").exists()
    uk = data / "contacts/United_Kingdom"
    assert abs(printed["mean"] - (mean_deaths(uk, 0) - mean_deaths(uk, 3e5))) < 4.5 * printed["error"]
    assert printed["low"] < printed["mean"] < printed["high"]
