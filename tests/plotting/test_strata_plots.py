"""What is drawn for a model with strata, against sums of the result's own arrays."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import colors
from matplotlib.figure import Figure

import stochepi as se

AGES = ["young", "$adult$", "old"]
PEOPLE = pd.DataFrame([[300, 500, 200], [50, 100, 350]], ["A", "B"], AGES)
MODEL = se.load("sir").replace(
    strata={"age": {"labels": AGES}, "risk": {"labels": ["low", "high"], "sizes": [3, 1]}}
)
INPUTS = {"population": se.Metapopulation.from_matrix([[1, 0.1], [0.1, 1]], PEOPLE), "until": 30}
RUNS = {"runs": 5, "seed": 1, "workers": 1, "method": "chain-binomial", "step": 1}


@pytest.fixture(scope="module")
def runs():
    return se.simulate(MODEL, record=["I", "infection"], **INPUTS, **RUNS)


@pytest.fixture
def ax():
    return Figure().add_subplot()


def drawn(ax):
    return {line.get_label(): line for line in ax.lines if not line.get_label().startswith("_")}


def test_labels_that_are_not_named_are_summed(runs, ax):
    lines, cases = drawn(runs.plot(["I", "I[old]"], ax=ax)), runs["I"].values.sum(axis=(2, 4))
    assert lines["I"].get_ydata() == pytest.approx(np.median(cases.sum(axis=2), axis=0))
    assert lines["I[old]"].get_ydata() == pytest.approx(np.median(cases[..., 2], axis=0))
    assert lines["I"].get_color() != lines["I[old]"].get_color()


def test_weekly_incidence_by_age_has_a_curve_and_a_band_for_each(runs, ax):
    lines = drawn(runs.plot("infection[high]", by="age", every=7, node="B", ax=ax))
    weekly = np.diff(runs["infection"].values[:, ::7, 1, :, 1], axis=1)
    assert list(lines) == ["young", r"\$adult\$", "old"]
    for age, (line, band) in enumerate(zip(lines.values(), ax.collections, strict=True)):
        assert line.get_xdata().tolist() == [7, 14, 21, 28]
        assert line.get_ydata() == pytest.approx(np.median(weekly[..., age], axis=0))
        top = np.quantile(weekly[..., age], 0.975, axis=0).max()
        assert band.get_paths()[0].vertices[:, 1].max() == pytest.approx(top)
    lightness = [sum(colors.to_rgb(line.get_color())[:2]) for line in lines.values()]
    assert lightness == sorted(lightness, reverse=True)


@pytest.mark.parametrize(("ordered", "entries", "bars"), [(True, 0, 1), (False, 11, 0)])
def test_many_labels_keep_the_legend_small(ax, ordered, entries, bars):
    group = {"labels": list(range(12)), "sizes": [1] * 12, "ordered": ordered}
    se.solve(se.load("sir").replace(strata={"group": group}), until=2).plot(by="group", ax=ax)
    assert len(ax.get_legend_handles_labels()[1]) == entries
    assert len(ax.figure.axes) == 1 + bars


def test_a_heat_map_divides_by_the_people_of_that_label(runs):
    cases = runs["I"].values[3].sum(axis=-1)
    for name, by, expected in (
        ("I", "age", cases.sum(axis=1) / [350, 600, 550]),
        ("I[old]", "node", cases[..., 2] / [200, 350]),
        ("I", "node", cases.sum(axis=2) / [1000, 500]),
    ):
        ax = runs.plot_heatmap(name, by=by, run=3, ax=Figure().add_subplot())
        assert np.array(ax.collections[0].get_array()) == pytest.approx(expected.T, rel=0.01)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"by": "agee"}, "Did you mean 'age'"),
        ({"by": "node"}, "plot_nodes"),
        ({"names": "I[old]", "by": "age"}, "no age"),
        ({"names": ["I", "infection"], "by": "age"}, "one variable"),
        ({"names": "I", "every": 7}, "transition"),
        ({"every": 7}, "Name one"),
    ],
)
def test_what_cannot_be_drawn_is_refused(runs, ax, keywords, message):
    with pytest.raises(se.StochepiError, match=message):
        runs.plot(ax=ax, **keywords)
