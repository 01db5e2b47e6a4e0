"""Sizes, matrices and values by label from files and pandas, against sums written out by hand."""

import pickle

import numpy as np
import pandas as pd
import pytest

import stochepi as se
from stochepi.formats.model_files import tables_named_in

FINE = ["0-4", "5-17", "18-64", "65+"]
WIDE = ["0-17", "18+"]
SIZES = [10, 30, 45, 15]
CONTACTS = np.arange(1.0, 17).reshape(4, 4)
# Rows are weighted 1 : 3 and 3 : 1, and columns are summed.
MERGED = [[(3 + 3 * 11) / 4, (7 + 3 * 15) / 4], [(3 * 19 + 27) / 4, (3 * 23 + 31) / 4]]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"age": FINE, "population": SIZES}).to_csv("sizes.csv", index=False)
    np.savetxt("bare.csv", CONTACTS, delimiter=",")
    shuffled().to_csv("labelled.csv")


def shuffled():
    return pd.DataFrame(CONTACTS, FINE, FINE).iloc[[2, 0, 3, 1], [1, 3, 2, 0]]


def write(text, name="table.csv"):
    with open(name, "w") as file:
        file.write(text)
    return name


def model(parameters=None, **age):
    strata = {"age": age, "sex": {"labels": ["m", "f"]}}
    changed = se.load("sir").replace(strata=strata)
    if parameters is None:
        return changed
    return changed.replace(parameters=parameters)


def age_of(**keys):
    return model(**keys)._strata["age"]


def gamma(values, by="age", **age):
    found = model({"gamma": {"by": by, "values": values}}, **(age or {"labels": WIDE, "sizes": "sizes.csv"}))
    return list(found.parameters["gamma"].values)


@pytest.mark.parametrize(
    "mixing",
    [
        "bare.csv",
        "labelled.csv",
        {"table": "labelled.csv", "decimal": "."},
        CONTACTS,
        CONTACTS.tolist(),
        shuffled(),
        shuffled().reset_index(),
        pd.DataFrame(CONTACTS),
        pd.DataFrame(CONTACTS, columns=FINE),
        pd.DataFrame(CONTACTS, columns=["V1", "V2", "V3", "V4"]),
    ],
)
def test_a_matrix_in_any_form_is_matched_and_merged(mixing):
    whole = age_of(sizes="sizes.csv", mixing=mixing)
    assert (whole.labels, whole.sizes) == (tuple(FINE), tuple(SIZES))
    assert whole.mixing["all"].tolist() == CONTACTS.tolist()
    merged = age_of(labels=WIDE[::-1], sizes="sizes.csv", mixing={"home": mixing})
    assert merged.sizes == (60, 40)
    assert merged.mixing["home"][::-1, ::-1] == pytest.approx(np.array(MERGED))


@pytest.mark.parametrize(
    "sizes",
    [
        "age,value\n65+,15\n0-4,10\n18-64,45\n5-17,30\nTotal,100",
        'Census\n\nAge group;Persons\n"[0,5)";10\n"[5,18)";30\n"[18,65)";45\n"[65,Inf)";15',
        "0-5,10\n5-18,30\n18-65,45\n65+,15",
        "ID,Total,<5 years,5-17 years,18-64 years,>64 years\n1,40,4,10,20,6\n2,60,6,20,25,9",
        ",age,M,F,Total\n0,under 18,15,25,40\n1,18 and over,30,30,60",
        "40\n60",
        pd.Series(SIZES, FINE),
        pd.Series([40, 60]),
        pd.DataFrame({"group": FINE, "people": SIZES}),
        dict(zip(FINE, SIZES, strict=True)),
    ],
)
def test_sizes_as_people_save_them(sizes):
    assert age_of(labels=WIDE, sizes=write(sizes) if isinstance(sizes, str) else sizes).sizes == (40, 60)


def test_labels_across_one_row():
    assert age_of(sizes=write("young,old\n20,10")).labels == ("young", "old")
    with pytest.raises(se.StochepiError, match="has 'other'"):
        age_of(labels=["young", "old"], sizes=write("town,young,old,other\nLeeds,20,10,5"))


def test_columns_of_sizes_are_summed_only_on_request():
    path = write("Age,M,F\n0-17,15,25\n18+,30,30")
    with pytest.raises(se.StochepiError, match="columns 'M', 'F'. Choose"):
        age_of(sizes=path)
    assert age_of(sizes={"table": path, "column": ["M", "F"]}).sizes == (40, 60)


def test_bands_name_the_rows_of_an_unlabelled_matrix():
    years = pd.Series(1, [*map(str, range(79)), "79+"])
    assert age_of(sizes=years, mixing="bare.csv", bands=20).labels == ("0-19", "20-39", "40-59", "60+")
    merged = age_of(labels=["0-19", "20+"], sizes=years, mixing="bare.csv", bands=[0, 5, 20, 65])
    assert merged.mixing["all"] == pytest.approx(np.array(MERGED))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"labels": ["a", "b"], "mixing": "bare.csv"}, "4 rows of 4 numbers.*2 labels.*shape 2 x 2"),
        ({"labels": WIDE, "mixing": "bare.csv"}, "bands = 5"),
        ({"labels": WIDE, "mixing": "bare.csv", "bands": [0, 18]}, "2 bands, but bare.csv has 4 rows"),
        ({"labels": WIDE, "mixing": "labelled.csv", "sizes": [40, 60]}, "at least as fine"),
        ({"labels": ["0-9", "10+"], "sizes": "sizes.csv"}, "do not nest: '5-17' in sizes.csv"),
        ({"labels": ["0-17", "18-64"], "sizes": "sizes.csv"}, r"'65\+' in sizes.csv are in none"),
        ({"labels": WIDE, "sizes": {"0-4": 1, "6-17": 1, "18+": 1}}, "lacks the ages 5,"),
        ({"labels": WIDE, "sizes": {"0-4": 1, "0-17": 1, "18+": 1}}, "more than once"),
        ({"labels": WIDE, "sizes": {"0-4": 1, "5-17": 1}}, r"lacks the ages 18\+"),
        ({"labels": list("abcd"), "mixing": "labelled.csv"}, "lacks 'a'"),
        ({"labels": WIDE, "sizes": "sizes.csv", "mixing": CONTACTS - 2 * np.eye(4)}, "Row 1, column 1.* -1"),
        ({"labels": WIDE, "mixing": "sizes.csv"}, "5 rows and 2 columns"),
        ({"labels": WIDE, "mixing": "secrets.ini"}, "Expected numbers, or a .csv"),
        ({"labels": WIDE, "bands": 5}, "along with mixing"),
        ({"mixing": "bare.csv"}, "needs its labels"),
        ({"mixing": "bare.csv", "sizes": pd.Series(SIZES, FINE)[::-1]}, "bands = 5"),
        ({"mixing": "labelled.csv", "reciprocal": True}, "reciprocal.*sizes"),
    ],
)
def test_faults_are_named(keys, message):
    with pytest.raises(se.StochepiError, match=message):
        model(**keys)


def test_a_reciprocal_matrix_follows_the_files_given_later():
    first = model(labels=["a", "b"], reciprocal=True, scale={"school": 0.5})
    with pytest.raises(se.StochepiError, match="no mixing"):
        se.solve(first)
    later = first.replace(strata={"age": {"sizes": [1, 3], "mixing": {"school": [[5, 9], [1, 2]]}}})
    # 9 contacts one way and 3 the other make 6 each way.
    assert later._strata["age"].mixing["school"].tolist() == [[5, 6], [2, 2]]
    even = later.replace(strata={"age": {"sizes": [1, 1]}})
    assert even._strata["age"].mixing["school"].tolist() == [[5, 5], [5, 2]]


def test_values_are_averaged_by_size_or_repeated():
    path = write("age,ifr,gamma\n65+,0,80%\n0-4,0,10%\n5-17,0,20%\n18-64,0,40%")
    for values in (path, pd.Series([0.1, 0.2, 0.4, 0.8], FINE)):
        assert gamma(values) == pytest.approx([0.175, 0.5])
    assert gamma({"table": path, "column": "ifr"}) == [0, 0]
    assert gamma(pd.Series([1, 2], WIDE), labels=FINE) == [1, 1, 2, 2]
    assert gamma(pd.Series([1, 5], ["0-4", "5+"])) == pytest.approx([4, 5])
    with pytest.raises(se.StochepiError, match="no one value for the ages 0-17.*averaged by size"):
        gamma(path, labels=WIDE)
    with pytest.raises(se.StochepiError, match=r"no one value for the ages 65\+"):
        gamma(pd.Series([1, 2], ["0-17", "18-64"]))


def test_initial_counts_are_summed_and_never_repeated():
    base = model(labels=WIDE, sizes="sizes.csv")
    seeded = base.replace(
        initial={"I": {"by": "age", "values": write("age,I\n0-4,1\n5-17,2\n18-64,3\n65+,4")}}
    )
    assert dict(seeded._initial_by_label) == {"I[0-17]": 3, "I[18+]": 7}
    with pytest.raises(se.StochepiError, match="do not nest"):
        model(labels=FINE).replace(initial={"I": {"by": "age", "values": pd.Series([1, 2], WIDE)}})


def test_a_series_whose_index_is_named_after_a_stratum_is_not_a_schedule():
    values = pd.Series([0.1, 0.2, 0.4, 0.8], pd.Index(FINE, name="age"))
    found = model({"gamma": values}, labels=WIDE, sizes="sizes.csv").parameters["gamma"]
    assert found.values == pytest.approx([0.175, 0.5])


def test_values_by_two_strata_long_or_wide():
    wide = pd.DataFrame({"f": [4, 2], "m": [3, 1]}, index=WIDE[::-1])
    long = write("sex,rate,age\nf,4,18+\nm,1,0-17\nf,2,0-17\nm,3,18+")
    for values in (wide, wide.T, wide.stack(), long, write(wide.to_csv(), "wide.csv")):
        assert gamma(values, ["age", "sex"]) == gamma(values, ["sex", "age"]) == [1, 2, 3, 4]
    with pytest.raises(se.StochepiError, match=r"no row for '0-17', 'm'"):
        gamma(wide.stack()[:-1], ["age", "sex"])
    with pytest.raises(se.StochepiError, match="is also in line 3"):
        gamma(long)


def test_a_model_file_reads_beside_itself_and_then_stands_alone(tmp_path, monkeypatch):
    write("age,gamma\n0-4,0.1\n5-17,0.2\n18-64,0.4\n65+,0.8", "gamma.csv")
    write("day,value\n0,1\n5,0", "open.csv")
    text = """
        [strata.age]
        labels = ["0-17", "18+"]
        sizes = "sizes.csv"
        mixing = { home = "bare.csv", school = { table = "labelled.csv" } }
        scale = { school = "open.csv" }
        reciprocal = true
        [parameters]
        gamma = { by = "age", values = "gamma.csv" }
        [initial]
        S = "rest"
        I = 1
        [transitions]
        infection = "S -> I : 0.1 * S * contact(I)"
        recovery = "I -> S : gamma * I"
    """
    path = tmp_path / write(text, "model.toml")
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    loaded, named = se.load(path), tables_named_in(str(path))
    assert sorted(named) == sorted(map(str, tmp_path.glob("*.csv")))
    assert ".csv" not in loaded.to_toml()
    for again in (se.load(write(loaded.to_toml(), "copy.toml")), pickle.loads(pickle.dumps(loaded))):
        assert again == loaded
        assert again._strata["age"].mixing["home"].tolist() == loaded._strata["age"].mixing["home"].tolist()
        assert again.replace(strata={"age": {"mixing": {"school": CONTACTS}}})._strata["age"].sizes == (
            40,
            60,
        )


def test_the_uk_as_published(data):
    uk = data / "contacts/United_Kingdom"
    sizes, matrices = uk / "demographic/age_distribution.csv", uk / "contact_matrices"
    prem = age_of(sizes=sizes, mixing=matrices / "prem_2021/contacts_matrix_all.csv", bands=5)
    assert (prem.labels[::15], sum(prem.sizes)) == (("0-4", "75+"), 68_923_043)
    mistry = age_of(labels=prem.labels, sizes=sizes, mixing=matrices / "mistry_2021/contacts_matrix_all.csv")
    # The mean contacts a day of the published matrices, which merging must keep.
    for age, contacts in ((prem, 11.977), (mistry, 12.473)):
        assert np.average(age.mixing["all"].sum(axis=1), weights=age.sizes) == pytest.approx(
            contacts, abs=5e-4
        )


def test_a_square_table_whose_two_sets_of_labels_differ_is_told_so():
    with pytest.raises(se.StochepiError, match=r"Only in rows: '0-17', '18\+'. Only in columns: 'a', 'b'"):
        model(labels=WIDE, mixing=write("age,a,b\n0-17,1,2\n18+,3,4\n"))
