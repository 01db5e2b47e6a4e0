import numpy as np
import pytest

import stochepi as se
from experiments import brazil, claims, estimates, seitr
from experiments.__main__ import main


def test_a_claim_that_is_off_fails_the_command(tmp_path, monkeypatch, capsys):
    right = dict(seitr.claims())
    wrong = {"dfe.S": right["dfe.S"] * 1.002, "fig2.dies_out": False, "endemic.I": np.nan}
    table = claims.check("seitr", right | wrong)
    assert set(table.index[~table["holds"]]) == {f"seitr.{claim}" for claim in wrong}
    monkeypatch.setattr(seitr, "claims", (right | wrong).items)
    monkeypatch.setattr(seitr, "run", lambda study: None)
    assert main(["seitr", "--out", str(tmp_path)]) == 1
    assert "FAILED seitr.dfe.S" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "cases", "message"),
    [
        (["lasso"], None, "Unknown paper 'lasso'"),
        (["--cases", "cases.csv"], None, "cases.csv"),
        (["seitr", "--cases", "cases.csv"], None, "belong to the paper lazo"),
        (["--cases", "cases.csv"], "", "Give a CSV"),
        (["--cases", "cases.csv"], "date,cases\n2020-07-28,5\n", "no column 'totalCasesMS'"),
        (["--cases", "cases.csv"], "date,totalCasesMS\n28 July,5\n", "Give a CSV"),
        (["--cases", "cases.csv"], "date,totalCasesMS\n2020-07-28,many\n", "'many'"),
        (["--cases", "cases.csv"], "date,totalCasesMS\n2020-07-27,5\n", "cases on 2020-07-28"),
        (["--cases", "cases.csv"], "date,totalCasesMS\n2020-07-28,5\n2020-07-28,6\n", "one national row"),
        (["--commuting", "flows.csv", "sizes.csv"], None, ".csv"),
    ],
)
def test_bad_input_is_refused_before_any_work(arguments, cases, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    if cases is not None:
        (tmp_path / "cases.csv").write_text(cases)
    with pytest.raises(SystemExit, match="2"):
        main(arguments)
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("name", ["national", "states"])
def test_reads_the_ministrys_cases(data, name):
    cases = brazil.read_cases(data / "brazil" / f"cases-brazil-{name}-2020.csv")
    assert list(cases.index) == list(range(176))
    assert (cases[0], cases[153]) == (1, 2_483_191)


def test_the_short_ring_holds_all_of_brazils_cases():
    short, full = (se.solve(brazil.MODEL, **brazil.ring(n=n)).at(153, "I + R") for n in (brazil.REACHED, 200))
    assert short == pytest.approx(full, rel=1e-5)


def test_intervals():
    assert estimates.mean([1, 2, 3, np.nan]) == pytest.approx((2, 2 - 2.4841, 2 + 2.4841, 3), abs=1e-4)
    assert estimates.chance([0] * 10 + [np.nan]) == pytest.approx((0, 0, 0.2775, 10), abs=1e-4)
    sample = np.random.default_rng(1).normal(size=400)
    found, expected = estimates.resampled(np.mean, [sample]), estimates.mean(sample)
    # A 2.5% quantile of 400 resamples has a standard error of 0.13 of the mean's, which is 0.05.
    assert found == pytest.approx(expected, abs=4.5 * 0.13 * 0.05)
    assert np.isnan(estimates.resampled(np.mean, [[np.nan, 1.0]]).value)
