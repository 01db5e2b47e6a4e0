"""The quick mode of `python -m experiments`, which computes every claim in full."""

import csv
import re
from pathlib import Path

import pandas as pd
import pytest
from scipy import stats

import experiments
from experiments.__main__ import PAPERS, main

with (Path(experiments.__file__).parent / "claims.csv").open(encoding="utf-8") as stream:
    REFERENCES = {row["id"]: row["reference_value"] for row in csv.DictReader(stream)}
COUNTS = ("oliveira.fig4.n_peaks", "lazo.fig3.n_peaks_weak", "gevertz.fig11.cid", "gevertz.fig14.n_peaks")
FIGURES = {"oliveira": 13, "seitr": 3, "lazo": 5, "goertz": 4, "gevertz": 24}


def assert_converged(table):
    """At the largest size, each estimate is within sampling error (p = 1e-5) of the ODE."""
    freedom = table["estimate_runs"] - 1
    error = (table["estimate_high"] - table["estimate_low"]) / 2 / stats.t.isf(0.025, freedom)
    # Durations are read on a grid of half a day in 183, and pulse lengths on one of tenths.
    allowed = error * stats.t.isf(5e-6, freedom) + 0.003 * table["ode"]
    assert ((table["estimate"] - table["ode"]).abs() < allowed).all(), table
    assert (allowed / table["ode"]).median() < 0.03  # so a few percent would be seen


@pytest.mark.parametrize("paper", PAPERS)
@pytest.mark.long
def test_quick_mode(paper, tmp_path):
    """One test a paper, so that parallel workers do not each repeat the run."""
    cases = tmp_path / "cases.csv"
    cases.write_text("date,totalCasesMS\n2020-02-26,1\n2020-06-01,500000\n2020-07-28,2000000\n")
    status = main([paper, "--quick", "--out", str(tmp_path), *["--cases", str(cases)] * (paper == "lazo")])

    computed = pd.read_csv(tmp_path / "claims.csv", index_col="id", dtype=str)["computed"]
    assert list(computed.index) == [claim for claim in REFERENCES if claim.startswith(paper)]
    for claim, value in computed.items():
        if REFERENCES[claim] == "true" or claim in COUNTS:
            assert value == REFERENCES[claim], claim
        else:
            assert float(value) == pytest.approx(float(REFERENCES[claim]), rel=1e-3), claim
    assert status == 0

    folder = tmp_path / paper
    drawn = {int(n) for path in folder.glob("fig*.png") for n in re.findall(r"\d+", path.stem)}
    assert drawn == set(range(1, FIGURES[paper] + 1))

    assert_converged(pd.read_csv(folder / "convergence.csv").drop_duplicates("claim", keep="last"))
    if paper == "lazo":
        errors = pd.read_csv(folder / "brazil-cases.csv", index_col="day")["error"]
        assert errors[153] == pytest.approx(2.50567e6 / 2e6 - 1, abs=1e-4)
        brazil = pd.read_csv(folder / "brazil.csv", index_col="method")
        assert list(brazil.index) == ["tau-leap", "gillespie"]
        # The spread between runs is measured by the leaps, of which there are more.
        allowed = stats.t.isf(5e-6, 15) * brazil.loc["tau-leap", "sd"] / brazil["cases_runs"] ** 0.5
        assert ((brazil["cases"] - 2.50567e6).abs() < allowed).all()


def test_the_papers_cover_all_claims():
    assert len(REFERENCES) == 160
    assert {claim.partition(".")[0] for claim in REFERENCES} == set(PAPERS)
