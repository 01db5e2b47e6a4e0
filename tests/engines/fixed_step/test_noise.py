"""Gamma white noise on rates."""

import networkx as nx
import numpy as np
import pytest
from laws import P_FLOOR, mean_agrees, p_value
from scipy import stats

import stochepi as se
from stochepi.agents import Epidemic

NOISY = se.Model(
    initial={"X": 0, "Y": 500},
    parameters={"sigma": 0.5},
    transitions={"arrival": "-> X : 20", "exit": "Y -> : 0.4 * Y"},
    noise={"arrival": "sigma", "exit": "2 * sigma"},
)
SIR = se.load("sir").replace(noise={"infection": 0.2})


@pytest.mark.parametrize(
    ("method", "step"), [("chain-binomial", 1), ("chain-binomial", 0.05), ("tau-leap", 0.3)]
)
def test_the_noise_over_a_span_does_not_depend_on_the_step(method, step):
    result = se.simulate(NOISY, method=method, step=step, times=[2], runs=20_000, seed=1)
    # Its integral is gamma with shape 2 / sigma^2 and scale sigma^2, so arrivals are negative binomial.
    assert p_value(result["X"][:, 0], stats.nbinom.pmf(range(1000), 8, 1 / (1 + 20 * 0.25))) > P_FLOOR
    survivors = result["Y"][:, 0].to_numpy()
    assert mean_agrees(survivors, 500 * 1.4**-2)
    assert mean_agrees(survivors * (survivors - 1), 500 * 499 * 1.8**-2)


@pytest.mark.filterwarnings("ignore:The rate of .arrival. does not grow")
def test_noise_may_differ_by_node_and_over_time_and_nodes_are_independent():
    nodes = se.Metapopulation.from_matrix(np.zeros((3, 3)), 500, coupling="migration")
    sigma = {0: "step(1)", 1: 1, 2: 0}
    request = {"population": nodes, "parameters": {"sigma": sigma}, "until": 2, "runs": 20_000, "seed": 1}
    arrivals = np.diff(se.simulate(NOISY, method="chain-binomial", **request)["X"], axis=1).reshape(-1, 6)
    for column, variance in zip(arrivals.T, [20, 420, 20, 420, 420, 20], strict=True):
        assert mean_agrees((column - 20.0) ** 2, variance)
    assert np.abs(np.corrcoef(arrivals.T) - np.eye(6)).max() < 4.5 / np.sqrt(20_000)


@pytest.mark.filterwarnings("error")
def test_the_ode_uses_its_mean():
    solution = se.solve(NOISY, parameters={"sigma": 1}, until=2)
    assert solution["Y"][-1] == pytest.approx(500 * np.exp(-0.8), rel=1e-5)


@pytest.mark.parametrize(
    "call",
    [
        lambda: se.simulate(SIR),
        lambda: se.simulate(SIR, population=se.Metapopulation(nx.path_graph(5), size=100)),
        lambda: se.simulate(SIR, population=se.ContactNetwork(nx.path_graph(50))),
        lambda: se.simulate(SIR, method="tau-leap"),
        lambda: se.simulate(SIR, method="mesa"),
        lambda: se.sweep(SIR, {"beta": [1, 2]}),
        lambda: Epidemic(SIR),
        lambda: se.master_equation(SIR, population=20),
    ],
)
def test_methods_that_go_jump_by_jump_refuse_it(call):
    with pytest.raises(se.StochepiError, match="noise on infection.*chain-binomial"):
        call()


def test_the_analysis_gives_nothing_that_noise_would_change():
    analysis = se.analyze(SIR)
    assert analysis.r0 == pytest.approx(2.5)
    assert "[noise]" in analysis.undefined["outbreak_probability"]
    with pytest.raises(se.StochepiError, match="leaves out the model's .noise"):
        analysis.linear_noise(until=5)


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        ({"infecton": 1}, "Did you mean 'infection'"),
        ({"infection": -0.1}, "must not be negative"),
        ({"infection": "I / N"}, "cannot depend on compartments"),
        ({"infection": "sigma_se"}, "Unknown name 'sigma_se'"),
    ],
)
def test_a_faulty_declaration_is_refused(noise, message):
    with pytest.raises(se.StochepiError, match=message):
        SIR.replace(noise=noise)


def test_a_negative_intensity_is_reported():
    with pytest.raises(se.StochepiError, match="noise of 'arrival' is -1 at t = 0"):
        se.simulate(NOISY, method="chain-binomial", parameters={"sigma": -1}, until=1)


def test_noise_is_kept_in_files_and_by_policies(tmp_path):
    se.simulate(NOISY, method="chain-binomial", until=1).save(tmp_path / "runs.nc")
    assert se.open(tmp_path / "runs.nc").model.noise == NOISY.noise
    assert SIR.replace(noise=None) == se.load("sir")
    isolated = se.policies.isolation(SIR.replace(noise={"recovery": 0.1}), {"I": 1})
    assert isolated.noise == {"infection": 0.2, "recovery": 0.1, "recovery_isolated": 0.1}
