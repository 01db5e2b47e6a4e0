import networkx as nx
import numpy as np
import pytest
from matplotlib import colors, pyplot
from PIL import Image

import stochepi as se
from stochepi.plotting.drawing import COLOURS

ODD = ["$a^$", "<b>", "_hidden", r"\$x$"]


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_median_bands_paths_and_ode(runs, sir):
    ode = se.solve(sir)
    ax = runs.plot("I", ode=ode, bands=[0.9], paths=2)
    expected = [runs["I"].median("run"), runs["I"][0], runs["I"][1], ode["I"]]
    for line, values in zip(ax.lines, expected, strict=True):
        np.testing.assert_allclose(line.get_ydata(), values)
    (band,) = ax.collections
    assert band.get_paths()[0].vertices[:, 1].max() == pytest.approx(
        float(runs["I"].quantile(0.95, "run").max())
    )
    assert legend_of(ax) == ["I", "median", "90% of runs", "single runs", "ODE"]


def test_totals_and_curves_by_node(town_runs):
    infected = town_runs["I"]
    np.testing.assert_allclose(town_runs.plot("I").lines[0].get_ydata(), infected.sum("node").median("run"))
    for ax in (town_runs.plot("I", node=(1, 2)), town_runs.plot_nodes(nodes=[(1, 2)])):
        np.testing.assert_allclose(ax.lines[0].get_ydata(), infected[..., 2].median("run"))


def test_the_heat_map_has_a_row_for_each_node(town_runs):
    ax = town_runs.plot_heatmap(run=1)
    np.testing.assert_allclose(ax.collections[0].get_array(), (town_runs["I"][1] / [900, 300, 500]).T)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["01001", "NA", "(1, 2)"]


def test_arrivals_are_in_order_and_say_what_was_never_reached(sir):
    chain = nx.DiGraph([("far", "near"), ("near", "first")])
    chain.add_node("island")
    ode = se.solve(sir, population=se.Metapopulation(chain, size=1e4), initial={"I": {"first": 1}}, every=0.1)
    ax = ode.plot_arrivals(threshold=1)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["first", "near", "far"]
    assert "Never reached: 1 of 4" in ax.get_title("left")


def test_the_graph_is_coloured_by_state(town_runs, people_runs):
    positions = {"01001": (0, 0), "NA": (1, 0), (1, 2): (1, 1)}
    dots = town_runs.plot_graph(time=20, run=2, positions=positions).collections[1]
    np.testing.assert_allclose(dots.get_array(), town_runs["I"].sel(run=2, time=20) / [900, 300, 500])
    assert dots.get_offsets().tolist() == [[0, 0], [1, 0], [1, 1]]
    shades = people_runs.plot_graph(time=6).collections[1].get_facecolor()
    np.testing.assert_allclose(shades, colors.to_rgba_array(COLOURS)[people_runs.states(6).cat.codes])


def test_animations_move(town_runs, people_runs, tmp_path):
    for result in (town_runs, people_runs):
        result.animate(frames=3, path=tmp_path / "film.gif")
        with Image.open(tmp_path / "film.gif") as film:
            first = np.array(film.convert("RGB"))[60:]
            film.seek(1)
            assert film.n_frames == 3
            assert (np.array(film.convert("RGB"))[60:] != first).any()


def test_a_sweep_has_a_curve_for_each_scenario(sir, made):
    values = np.arange(2 * 3 * 61).reshape(2, 3, 61)
    ax = made(sir, {"I": values}, sweep={"beta": [0.2, 0.4]}).plot()
    assert legend_of(ax)[:2] == ["beta = 0.2", "beta = 0.4"]
    np.testing.assert_allclose(ax.lines[1].get_ydata(), values[1, 1])


def test_names_stay_text(sir, made):
    model = sir.replace(name="<b>$", transitions=dict.fromkeys(ODD, "R -> S : R"), start_date="2020-01-01")
    result = made(
        model, request={"population": se.Metapopulation(nx.path_graph(ODD), size=99), "record": ODD}
    )
    others = (result.plot_nodes, result.plot_heatmap, result.plot_arrivals, result.plot_graph)
    for ax in (result.plot(), *(plot(ODD[0]) for plot in others)):
        ax.figure.draw_without_rendering()
        shown = [text._preprocess_math(text.get_text()) for text in ax.findobj(pyplot.Text)]
        plain = {text.lstrip("\u200b") for text, is_math in shown if not is_math}
        assert {text.removeprefix("cumulative ") for text in plain} >= set(ODD)
    page = result._repr_html_()
    assert "<b>" not in page
    assert "&lt;b&gt;" in page


def test_saving_leaves_no_figure_open(runs, tmp_path):
    runs.plot(path=tmp_path / "runs.pdf")
    assert (tmp_path / "runs.pdf").read_bytes().startswith(b"%PDF")
    assert not pyplot.get_fignums()


def test_the_display_says_what_the_result_is(town_runs):
    assert repr(town_runs).startswith("12 mesa runs of 'sir'")
    page = town_runs._repr_html_()
    assert all(part in page for part in ("3 nodes", "data:image/png", "peak time I"))
    assert not pyplot.get_fignums()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda runs: runs.plot(ode=True), "solve"),
        (lambda runs: runs.plot(bands=[95]), "from 0 to 1"),
        (lambda runs: runs.plot(node="1001"), "Did you mean '01001'"),
        (lambda runs: runs.plot(path="runs.docx"), "png"),
        (lambda runs: runs.plot_graph(run=12), "from 0 to 11"),
        (lambda runs: runs.plot_graph(time=61), "from 0 to 60"),
        (lambda runs: runs.plot_graph(positions={"NA": (0, 0)}), "lacks the nodes '01001'"),
        (lambda runs: runs.animate(path="film.avi"), r"\.gif"),
    ],
)
def test_bad_requests_are_refused(town_runs, call, message):
    with pytest.raises(se.StochepiError, match=message):
        call(town_runs)
    assert not pyplot.get_fignums()


def test_an_ode_of_another_population_is_pointed_out(runs, town_runs, sir):
    with pytest.warns(se.StochepiWarning, match="ODE is of 5,000 people, but this result is of 1,000"):
        runs.plot(ode=se.solve(sir, population=5000))
    mixed = se.solve(sir, population=1700)
    with pytest.raises(se.StochepiError, match="The ODE was not solved on a Metapopulation"):
        town_runs.plot(node="NA", ode=mixed)
    with pytest.raises(se.StochepiError, match="The ODE was not solved on a Metapopulation"):
        town_runs.plot_nodes(ode=mixed)


@pytest.mark.filterwarnings("error::stochepi.StochepiWarning")
def test_shares_and_equal_totals_are_drawn_without_remark(town_runs, sir):
    town_runs.plot(ode=se.solve(sir, population=1700))
    shares = sir.replace(outputs={"share": "I / N"})
    se.solve(shares).plot("share", ode=se.solve(shares, population=5000))


def test_a_measure_with_no_arguments_is_titled_by_its_name(sir):
    swept = se.sweep(sir, {"beta": [0.3, 0.4]}, method="ode", measures=["final_size"])
    assert swept.plot_sweep().get_ylabel() == "final_size"
