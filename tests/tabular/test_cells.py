import datetime as dt
import gzip
import io
import os

import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from saved_tables import save, text, workbook

from stochepi import StochepiError, StochepiWarning, limits
from stochepi.tabular.dialect import Dialect
from stochepi.tabular.grid import make_grid, read_content
from stochepi.tabular.text import decode
from stochepi.tabular.writing import replacing, write_csv


def grid(content, name="f.csv", **style):
    return make_grid(content.encode() if isinstance(content, str) else content, name, Dialect(**style))


def column(cells, separator=",", **style):
    return grid(text([["x", cell] for cell in cells], separator), **style)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1,234", "5,678,901"], [1234, 5678901]),
        (["1,234", "0,5"], [1.234, 0.5]),
        (["1.234", "2.000,5"], [1234, 2000.5]),
        (["1.234", "7"], [1.234, 7]),
        (["0,123", "1234,567"], [0.123, 1234.567]),
        (["12,34,567", "1 234", "1'000"], [1234567, 1234, 1000]),
        (["−2", "+.5", "12.5 %", "１２", "3."], [-2, 0.5, 0.125, 12, 3]),
        (["1,234E-03"], [0.001234]),
    ],
)
def test_numbers(cells, expected):
    assert column(cells).numbers([1])[:, 0].tolist() == expected


@pytest.mark.parametrize(
    ("cell", "separator", "counts"), [("1,234", ",", False), ("1.234", ";", False), ("1.234", ",", True)]
)
def test_an_ambiguous_number_names_the_option_that_settles_it(cell, separator, counts):
    with pytest.raises(StochepiError, match=f"line 2, column 2: '{cell}'.*--decimal"):
        column(["7", cell], separator).numbers([1], counts=counts)
    for decimal in ".,":
        found = column(["7", cell], separator, decimal=decimal).numbers([1], counts=counts)[1, 0]
        assert found == (1.234 if decimal in cell else 1234)


@pytest.mark.parametrize(
    "cell", ["", "NaN", "inf", "n/a", "#DIV/0!", "about 5", "1e999", "1,23,4", "1 2", "1_0"]
)
def test_what_is_no_number_gets_its_line(cell):
    with pytest.raises(StochepiError, match="line 3, column 2: .* is not a number"):
        column(["1", "2", cell]).numbers([1])


def test_contradictory_decimal_marks_are_refused():
    with pytest.raises(StochepiError, match="differ in their decimal mark"):
        column(["0.5", "0,25"]).numbers([1])
    with pytest.raises(StochepiError, match="other cells"):
        column(["0.5", "1,234"], decimal=",").numbers([1])


@pytest.mark.parametrize(
    "cell",
    [
        *("2020-04-03", "2020/4/3", "03.04.2020", "3.4.20", "3 Apr 2020", "03-APR-20", "April 3rd, 2020"),
        *(
            "Friday, 3 April 2020",
            "3 de abril de 2020",
            "3 avril 2020",
            "2020年4月3日",
            "2020-04-03T00:00:00Z",
        ),
        "2020-04-03 12:00 AM",
    ],
)
def test_dates(cell):
    assert column([cell]).dates(1) == [dt.datetime(2020, 4, 3)]


def test_the_order_of_day_and_month():
    april, march = dt.datetime(2020, 4, 3), dt.datetime(2020, 3, 4)
    with pytest.raises(StochepiError, match="line 2.*'03/04/2020'.*--dayfirst"):
        column(["01/01/2020", "03/04/2020"]).dates(1)
    assert [column(["03/04/2020"], dayfirst=first).dates(1)[0] for first in (True, False)] == [april, march]
    assert [column(["03/04/2020", later]).dates(1)[0] for later in ("13/4/20", "4/13/20")] == [april, march]
    with pytest.raises(StochepiError, match="one order"):
        column(["13/04/2020", "04/14/2020"]).dates(1)
    for cell in ("2020-02-30", "20-03-15"):
        with pytest.raises(StochepiError, match=f"'{cell}' is not a date"):
            column([cell]).dates(1)


@pytest.mark.parametrize(
    ("words", "page"),
    [
        *[("São Paulo,Köln,Ñuñoa,l’Île", "cp1252"), ("Łódź,Kraków,Gdańsk", "cp1250")],
        *[("Москва,Казань,Омск", "cp1251"), ("Αθήνα,Θεσσαλονίκη", "cp1253"), ("東京,さいたま", "cp932")],
        *[("北京,上海,广州,深圳,武汉,成都", "gbk"), ("서울,부산,대구,인천,광주", "cp949")],
    ],
)
def test_a_legacy_code_page_is_recognised_aloud(words, page):
    with pytest.warns(StochepiWarning, match=page):
        assert decode(words.encode(page), "f") == words


@pytest.mark.filterwarnings("error")
def test_an_unclear_code_page_shows_the_choices():
    with pytest.raises(StochepiError, match="'서울' in cp949.*--encoding"):
        grid("서울,1".encode("cp949"))
    assert grid("서울,1".encode("cp949"), encoding="cp949").row(0) == ["서울", "1"]
    assert grid("서울,1", encoding="cp949").row(0) == ["서울", "1"]


@pytest.mark.parametrize(
    ("content", "style", "words"),
    [
        (b"", {}, "empty"),
        (b'a,b\n"c,d\ne,f\n', {}, "line 2.*quotes"),
        (b"\xd0\xcf\x11\xe0", {}, "Save it as .xlsx"),
        (b"PK\x03\x04", {}, "not a readable workbook"),
        (b"\xff\xfea", {}, "damaged"),
        (b'[{"a": 1},', {}, "not valid JSON"),
        (b"\xe9", {"encoding": "klingon"}, "Unknown encoding"),
        (b"a", {"decimal": ";"}, "decimal must"),
        (workbook(a=[[1, 2]] * 2, b=[[3, 4]] * 2), {}, "Name one, as in f.csv#a"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_unreadable_files(content, style, words):
    with pytest.raises(StochepiError, match=words):
        grid(content, **style)


def test_a_truncated_download_is_refused(tmp_path):
    with pytest.raises(StochepiError, match="Cannot read"):
        read_content(save(tmp_path / "f.csv.gz", gzip.compress(b"a,b\n" * 1000)[:-9]))


def test_a_ragged_file_cannot_take_more_than_the_limit(monkeypatch):
    monkeypatch.setattr(limits, "TABLE_CELLS", 1000)
    with pytest.raises(StochepiError, match="1,000 cells"):
        grid("a," * 100 + "\n" + "a,b\n" * 100)


def test_a_workbook_keeps_its_types_and_leading_zeros():
    book = openpyxl.load_workbook(
        io.BytesIO(workbook(a=[[0, 0]] * 2, b=[[1001, 1.234, dt.date(2020, 4, 3)]]))
    )
    book["b"]["A1"].number_format = "00000"
    book.save(stream := io.BytesIO())
    table = grid(stream.getvalue(), "f.xlsx#b")
    assert table.labels([0])[0] == ["01001"]
    assert (table.numbers([1], counts=True)[0, 0], table.dates(2)) == (1.234, [dt.datetime(2020, 4, 3)])


LABELS = ["=1+1", "+x", "-2+3", "@a", "-1", "01001", "NA", "São Paulo", 'a,"b"', "<b>", "$x$", "'s"]


def test_written_labels_stay_text_and_come_back(tmp_path):
    frame = pd.DataFrame({"=h": pd.Categorical(LABELS), "x": -1.5})
    write_csv(frame, tmp_path / "f.csv.gz")
    raw = pd.read_csv(tmp_path / "f.csv.gz", dtype=str, keep_default_na=False)
    assert list(raw.columns) == ["'=h", "x"]
    assert raw["'=h"].tolist() == [f"'{label}" for label in LABELS[:4]] + LABELS[4:]
    assert set(raw["x"]) == {"-1.5"}
    assert grid(read_content(tmp_path / "f.csv.gz")).labels([0])[0] == ["=h", *LABELS]
    assert frame["=h"].tolist() == LABELS


def test_an_index_is_written_when_it_means_something():
    frame = pd.DataFrame({"x": [(1, 2), None, "a\r=b"]}, index=pd.Index(["=a", "b", "c"], name="node"))
    write_csv(frame, stream := io.StringIO())
    assert stream.getvalue() == 'node,x\n\'=a,"(1, 2)"\nb,\nc,"a\n=b"\n'


@pytest.mark.parametrize(
    ("fault", "seen"), [(OSError(28, "Disk full"), StochepiError), (KeyboardInterrupt(),) * 2]
)
def test_a_failed_write_leaves_the_earlier_file_whole(tmp_path, fault, seen):
    def write():
        with replacing(tmp_path / "f.csv") as scratch:
            scratch.write_text("half")
            raise fault

    save(tmp_path / "f.csv", "whole")
    with pytest.raises(seen if isinstance(seen, type) else type(seen)):
        write()
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("f.csv", "whole")]


@pytest.mark.skipif(os.name != "posix", reason="needs links and permissions")
def test_replacing_keeps_a_link_and_permissions(tmp_path):
    save(tmp_path / "real.csv", "old").chmod(0o600)
    (tmp_path / "link.csv").symlink_to("real.csv")
    write_csv(pd.DataFrame({"x": [1]}), tmp_path / "link.csv")
    assert ((tmp_path / "real.csv").read_text(), (tmp_path / "real.csv").stat().st_mode & 0o777) == (
        "x\n1\n",
        0o600,
    )


@settings(max_examples=200)
@given(st.floats(-1e12, 1e12), st.sampled_from([",.", ".,", " ,", "'."]))
def test_any_number_is_read_back_with_any_marks(number, marks):
    spelt = f"{number:,.2f}".translate(str.maketrans(",.", marks))
    assert column([spelt], ";").numbers([1])[0, 0] == float(f"{number:.2f}")
