import datetime as dt
import gzip
import tomllib
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from strategies import models

import stochepi as se
from stochepi import StochepiError, StochepiWarning, Table, catalog, limits
from stochepi.formats.lenient_toml import mend
from stochepi.formats.model_files import read_model
from stochepi.problem import make_problem

CLEAN = """\
name = "flu"
population = 1000
infected = ["I"]

[parameters]
"β" = 0.5  # a day
gamma = "max(0.1, 1 / 5)"

[initial]
S = "rest"
I = 10
R = 0

[transitions]
infection = "S -> I : β * S * contact(I)"
recovery = "I -> R : gamma * I"

[[events]]
when = "t > 5"

[[events]]
when = "I >= 50"
set = { "β" = "min(β, 0.2)", R = 1 }
once = true
"""
EXPECTED = se.Model(**tomllib.loads(CLEAN))


@pytest.fixture
def load(tmp_path):
    def from_content(content, **options):
        path = tmp_path / "model.toml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return se.load(path, **options)

    return from_content


SAVED = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "old mac": CLEAN.replace("\n", "\r"),
    "gzip": gzip.compress(CLEAN.encode()),
    "fence": f"```toml\n{CLEAN}```\n",
    "curly": CLEAN.replace('= "', "= “").replace('"\n', "”\n").replace('["I"]', "[‘I’]"),
    "half curly": CLEAN.replace('"rest"', '"rest”'),
    "bare greek keys": CLEAN.replace('"β" =', "β ="),
    "no quotes at all": CLEAN.replace('"', ""),
    "no-break spaces": CLEAN.replace(" = ", "\u00a0=\u00a0"),
    "capital true": CLEAN.replace("true", "True"),
    "numbers as text": CLEAN.replace("1000", '"1000"').replace("0.5", '"0.5"').replace("I = 10", 'I = "10"'),
    "full-width": CLEAN.replace("rest", "ＲＥＳＴ"),
    "set as a section": CLEAN.replace('set = { "β" = "min(β, 0.2)", R = 1 }\n', "")
    + '[events.set]\nβ = "min(β, 0.2)"\nR = 1\n',
}


@pytest.mark.parametrize("way", SAVED)
def test_a_file_as_typed_equals_its_clean_form(load, way):
    model = load(SAVED[way])
    assert model.to_dict() == EXPECTED.to_dict()


def test_pasted_signs(load):
    model = load(CLEAN.replace("->", "→").replace(" * ", " × ").replace(">=", "≥").replace("0.5", "1 − .5"))
    assert model._resolution.rates == EXPECTED._resolution.rates
    assert model._resolution.free == {"β": 0.5, "gamma": 0.2}


def test_legacy_code_pages(load):
    text = CLEAN.replace("β", "b")
    assert load(text.replace("a day", "в день").encode("cp1251")).name == "flu"
    with pytest.warns(StochepiWarning, match="cp1252.*'épidémie'"):
        assert load(text.replace("flu", "épidémie").encode("cp1252")).name == "épidémie"


@pytest.mark.parametrize(
    ("old", "new", "line", "words"),
    [
        ("population", "populaton", 2, "'population'"),
        ("1000", "1,000", 2, "must be a number"),
        ("[parameters]", "[Parameters]", 5, "'parameters'"),
        ("0.5", "0,5", 6, "decimal mark"),
        ("0.5", "2020/03/01", 6, "like a date"),
        ("I = 10", "I = 10\nI = 5", 12, "twice"),
        ("I = 10", "I: 10", 11, "name = value"),
        ("I = 10", "I =", 11, "'I ='"),
        ('"rest"', '"rest', 10, "Close the quotes"),
        ("gamma * I", "gama * I", 16, "'gamma'"),
        ("gamma * I", "gamma", 16, r"gamma \* I"),
        ('gamma * I"', 'gamma * I"\nuntil = 5', 17, "above the first"),
        ("once", "onse", 24, "'once'"),
        ("R = 1", "Q = 1", 23, "'Q'"),
        ("[[events]]", "[[]]", 18, "cannot read"),
        ("[[events]]", "[events]", 21, r"\[\[events\]\]"),
        ('"flu"', '"""\nS = 1\n[initial]\n"""\nincidence = "x"', 5, "not an option"),
        ('["I"]', '[\n"I",\n]\nuntl = 1', 6, "'until'"),
        ("0.5", '{ table = "absent.csv" }', 6, "no file"),
        ("0.5", '{ table = "a.csv", interpolat = true }', 6, "'interpolate'"),
        ("0.5", '{ table = "model.toml" }', 6, "A table is a .csv"),
        ("0.5", "9" * 5000, 6, "finite"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_fault_gets_its_line(load, old, new, line, words):
    with pytest.raises(StochepiError, match=f"model.toml, line {line}: .*{words}"):
        load(CLEAN.replace(old, new).replace("\n", "\r\n"))


def test_huge_files_are_refused(load, monkeypatch):
    with pytest.raises(StochepiError, match="nests"):
        load("x = " + "[" * 50_000)
    with pytest.raises(StochepiError, match="nests"):
        load("x" + ".x" * 50_000 + " = 1")
    monkeypatch.setattr(limits, "MODEL_FILE_BYTES", 1000)
    for content in (b"#" * 1001, gzip.compress(b"#" * 100_000)):
        with pytest.raises(StochepiError, match="over the limit"):
            load(content)


@pytest.mark.parametrize(
    ("source", "words"),
    [
        *[("sier", "Did you mean 's"), ("flu", "'flu.toml'"), ("flue.toml", "'flu.toml'"), ("./", "folder")],
        *[
            (CLEAN, "Save it to a file"),
            (5, "Expected a catalog name"),
            ("x" * 5000 + ".toml", "Cannot read"),
        ],
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_model_that_is_not_there(tmp_path, monkeypatch, source, words):
    monkeypatch.chdir(tmp_path)
    Path("flu.toml").touch()
    with pytest.raises(StochepiError, match=words):
        se.load(source)


def test_population_sets_the_default_size():
    assert se.load("sir", population=77) == se.load("sir").replace(population=77)


def test_sbml_in_fractions_is_given_a_size(data):
    pytest.importorskip("libsbml")
    model = se.load(data / "biomodels/BIOMD0000000955/Giordano2020.xml", population=6e7)
    assert make_problem(model, until=1).whole_start.amounts.sum() == pytest.approx(6e7, rel=1e-6)


@pytest.mark.parametrize("entry", ['{ table = "in/b.csv" }', '"in/b.csv"', "{table = in/b.csv}"])
def test_a_table_is_found_beside_the_model_and_picked_by_name(load, tmp_path, entry):
    (tmp_path / "in").mkdir()
    (tmp_path / "in/b.csv").write_text("day,other,β\n0,9,0.5\n10,9,0.25\n", encoding="utf-8")
    model = load(CLEAN.split("[[events]]")[0].replace("0.5", entry))
    assert model.parameters["β"] == Table([0, 10], [0.5, 0.25])
    (tmp_path / "in/b.csv").unlink()
    assert load(model.to_toml()) == model


def test_format_1_is_still_read():
    model = se.load(Path(__file__).parent / "fixtures/format-1.toml")
    march = [dt.date(2020, 3, day) for day in (1, 31)]
    assert model.parameters["beta0"] == Table(march, [0.5, 0.35], interpolate=True)
    problem = make_problem(model)
    assert problem.values == {"cut": 0.25, "t_lock": 20, "σ": 0.25, "gamma": 0.2}
    assert problem.whole_start.amounts.ravel().tolist() == [49_970, 10, 20, 0]
    assert (problem.times[-1], model.incidence, model.infected) == (60, "density", ("E", "I"))
    assert [(e.name, e.once, e.stop) for e in model._resolution.events] == [
        ("tighten", True, False),
        ("E + I < 1", False, True),
    ]


@pytest.mark.parametrize(
    "text",
    [
        *(path.read_text(encoding="utf-8") for path in catalog.files().values()),
        'a = "“x” # y"\nb = \'c:\\d\'\nc = """q"" \\\n \\""""\nd = \'\'\'it\'s\'\'\'\ne.f . "g.h" = 0x1F\n',
        "a = [[1, 2], [{ b = 1979-05-27 07:32:00Z, c = {} }], # ]\n -inf ]",
        "[ x . 'y' ]\n1 = 1_0\n[[z]]\n[[z]]",
    ],
    ids=lambda text: str(len(text)),
)
def test_mending_leaves_valid_toml_alone(text):
    assert tomllib.loads(mend(text).text) == tomllib.loads(text)


@settings(max_examples=80)
@given(models())
def test_models_survive_a_round_trip(case):
    twin = read_model(case.model.to_toml().encode(), Path("model.toml"))
    assert twin.to_dict() == case.model.to_dict()
    assert (twin.compartments, twin._resolution.rates) == (
        case.model.compartments,
        case.model._resolution.rates,
    )


EDITS = st.tuples(
    st.integers(0, len(CLEAN)),
    st.integers(0, 6),
    st.text("[]{}=,.\"'“#\\\n ()x1-", max_size=3) | st.text(max_size=2),
)


def _edited(edits):
    text = CLEAN
    for place, removed, added in edits:
        text = text[:place] + added + text[place + removed :]
    return text.encode()


@settings(max_examples=600)
@given(st.lists(EDITS, max_size=3).map(_edited) | st.text().map(str.encode) | st.binary())
@pytest.mark.filterwarnings("ignore::stochepi.StochepiWarning")
def test_any_content_is_read_or_refused(content):
    try:
        model = read_model(content, Path("model.toml"))
    except StochepiError as error:
        assert str(error).startswith("model.toml")  # noqa: PT017
    else:
        assert read_model(model.to_toml().encode(), Path("model.toml")) == model
