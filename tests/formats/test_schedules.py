import datetime as dt

import pandas as pd
import pytest
from saved_tables import WAYS, save, workbook

import stochepi as se
from stochepi import StochepiError, Table

ROWS = [["date", "beta"], ["2020-03-01", 0.5], ["2020-03-15", 1.125], ["2020-04-03", 0.25]]
DATED = Table(*zip(*ROWS[1:], strict=True))
TIMED = Table([0, 14], [0.5, 0.25])


@pytest.mark.parametrize("way", WAYS)
def test_a_schedule_as_saved_equals_its_clean_form(tmp_path, way):
    assert se.read_schedule(save(tmp_path / "f.csv", WAYS[way](ROWS))) == DATED


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("0,0.5\n14,0.25", {}, TIMED),
        ("14 0.25\n0 0.5", {}, TIMED),
        ("Time (days),Contact rate\n0,50%\n14,25%", {}, TIMED),
        ("semana,taxa\n0,0.5\n14,0.25", {}, TIMED),
        (",t,b\n0,0,0.5\n1,14,0.25", {}, TIMED),
        ("a,b,c\n9,0.5,0\n9,0.25,14", {"time": "c", "column": 2}, TIMED),
        ("t,a,b\n0,9,0.5\n14,9,0.25", {"column": "B"}, TIMED),
        ("0,0.5\n14,0.25", {"interpolate": True}, Table([0, 14], [0.5, 0.25], True)),
        ("time,b\n43891,1", {}, Table([43891], [1])),
        ("date,b\n43891,0.5\n43905,1.125\n43924,0.25", {}, DATED),
        ("date,b\n20200301,0.5\n20200315,1.125\n20200403,0.25", {}, DATED),
        ("3/1/20,0.5\n3/15/20,1.125\n4/3/20,0.25", {}, DATED),
        ("day,date,b\n0,1.3.2020,0.5\n14,15.3.2020,1.125\n33,3.4.2020,0.25", {}, DATED),
        (workbook(a=[ROWS[0], *([dt.date.fromisoformat(d), v] for d, v in ROWS[1:])]), {}, DATED),
    ],
    ids=lambda value: str(value)[:25],
)
def test_forms_of_schedule(tmp_path, content, options, expected):
    assert se.read_schedule(save(tmp_path / "f.csv", content), **options) == expected


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("t,b\n", "no rows"),
        ("t\n0\n1", "two columns"),
        ("t,a,b\n0,1,2", "several columns of values: 'a', 'b'"),
        ("t,b\n0,1\n\n0,2", "line 4.*repeats that of line 2"),
        ("t,b\n0,n/a\n1,2\n2,2", "line 2.*'n/a'"),
        ("0,n/a\n1,2\n2,2", "line 1.*'n/a'"),
        ("t,b\n0,1\n5", "line 3.*empty cell"),
        ("t,b\n0,0,5\n1,0,25", "line 2.*more cells than the header"),
        ("date,b\n2020-03-01,1\n2020-03-02,1\n7,2", "line 4.*not a date"),
    ],
)
def test_bad_schedules(tmp_path, content, words):
    with pytest.raises(StochepiError, match=words):
        se.read_schedule(save(tmp_path / "f.csv", content))


@pytest.mark.parametrize("form", [lambda path: path, str, se.read_schedule])
def test_a_dated_file_drives_a_dated_solution(tmp_path, form):
    path = save(tmp_path / "arrivals.csv", "Datum;Rate\n01.03.2020;1,5\n05.03.2020;10\n")
    model = se.Model(initial={"X": 0}, parameters={"k": 0}, transitions=["-> X : k"])
    ode = se.solve(model, parameters={"k": form(path)}, start="2020-03-03", until="2020-03-07")
    last = ode.to_dataframe().iloc[-1]
    assert last["X"] == pytest.approx(2 * 1.5 + 2 * 10)
    assert pd.Timestamp("2020-03-07") in list(last)
