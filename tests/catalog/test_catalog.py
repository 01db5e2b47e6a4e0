"""Each catalog model against its paper's equations, typed out here on their own."""

import networkx as nx
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import stochepi as se
from stochepi import catalog


def sir(S, I, R, *, beta, gamma):
    return -beta * S * I, beta * S * I - gamma * I, gamma * I


def sis(S, I, *, beta, gamma):
    return gamma * I - beta * S * I, beta * S * I - gamma * I


def sirs(S, I, R, *, beta, gamma, omega):
    return omega * R - beta * S * I, beta * S * I - gamma * I, gamma * I - omega * R


def seir(S, E, I, R, *, beta, sigma, gamma):
    return -beta * S * I, beta * S * I - sigma * E, sigma * E - gamma * I, gamma * I


def oliveira_seir(S, E, I, R, *, beta_i, beta_e, a, gamma, mu):
    new = S * (beta_i * I + beta_e * E)
    return -new, new - a * E, a * E - (gamma + mu) * I, gamma * I


def oliveira_seeir(S, Ei, Ef, I, R, *, beta_i, beta_e, a_i, a_f, gamma_e, gamma_i, mu):
    new = S * (beta_i * I + beta_e * Ef)
    dEf = a_i * Ei - (a_f + gamma_e) * Ef
    return -new, new - a_i * Ei, dEf, a_f * Ef - (gamma_i + mu) * I, gamma_e * Ef + gamma_i * I


def oliveira_seair(S, E, A, I, R, *, beta_i, beta_e, beta_a, a_i, a_a, gamma_i, gamma_a, mu):
    new = S * (beta_i * I + beta_e * E + beta_a * A)
    dI = a_i * E - (gamma_i + mu) * I
    return -new, new - (a_i + a_a) * E, a_a * E - gamma_a * A, dI, gamma_a * A + gamma_i * I


def oliveira_seeair(S, Ei, Ef, A, I, R, *, beta_i, beta_e, beta_a, a, a_i, a_a, gamma_i, gamma_a, mu):
    new = S * (beta_i * I + beta_e * Ef + beta_a * A)
    dEf, dI = a * Ei - (a_i + a_a) * Ef, a_i * Ef - (gamma_i + mu) * I
    return -new, new - a * Ei, dEf, a_a * Ef - gamma_a * A, dI, gamma_a * A + gamma_i * I


def oliveira_seeair_vital(*state, Lambda, mu_n, **rest):
    return oliveira_seeair(*state, **rest) - mu_n * np.array(state) + [Lambda, 0, 0, 0, 0, 0]


def seitr(S, E, I, T, R, *, A, beta0, lam, mu, alpha, delta, theta, eps_I, eps_T, r):
    new = beta0 * (1 - lam) * S * I
    dI, dT = alpha * E - (mu + eps_I + delta + theta) * I, delta * I - (mu + eps_T + r) * T
    return A - new - mu * S, new - (alpha + mu) * E, dI, dT, theta * I + r * T - mu * R


def lazo_seir(S, E, I, R, *, beta, alpha, gamma, mu):
    new = S * np.dot(beta, I)
    return mu - new - mu * S, new - (alpha + mu) * E, alpha * E - (gamma + mu) * I, gamma * I - mu * R


def sair(S, A, I, R, *, lam, xi, mu):
    return -lam * S * (A + I), lam * S * (A + I) - xi * A, xi * A - mu * I, mu * I


def sair_recovery(S, A, I, R, *, lam, xi, mu, mu_A):
    return -lam * S * (A + I), lam * S * (A + I) - (xi + mu_A) * A, xi * A - mu * I, mu * I + mu_A * A


def sair_mitigation(S, A, I, T, Q, R, *, lam, xi, mu, nu_T, nu_I):
    new, dQ = lam * S * (A + I), xi * T + nu_I * I - mu * Q
    return -new, new - (xi + nu_T) * A, xi * A - (mu + nu_I) * I, nu_T * A - xi * T, dQ, mu * (I + Q)


def sair_isolation(S, A, Q, R, *, lam, xi, mu):
    return -lam * S * A, lam * S * A - xi * A, xi * A - mu * Q, mu * Q


def sair_general(S, A, I, R, *, lam, xi, mu, mu_A, delta_A, delta_I, eta):
    new = lam * S * (delta_A * A + delta_I * I)
    return -new, (1 - eta) * new - (xi + mu_A) * A, eta * new + xi * A - mu * I, mu_A * A + mu * I


def distancing_6(S_N, S_D, A_N, A_D, I, R, *, h2, beta_A, eps, gamma_AI, gamma_IR, delta, f):
    h1, force = 1 / (1 + 10 * h2), beta_A * (A_N + eps * A_D) + 2 * eps * beta_A * I
    return (
        h1 * S_D - h2 * S_N - force * S_N,
        h2 * S_N - h1 * S_D - eps * force * S_D,
        force * S_N + h1 * A_D - (h2 + gamma_AI) * A_N,
        eps * force * S_D + h2 * A_N - (h1 + gamma_AI) * A_D,
        f * gamma_AI * (A_N + A_D) - (gamma_IR + delta) * I,
        (1 - f) * gamma_AI * (A_N + A_D) + gamma_IR * I,
    )


def distancing_7(
    S_N, S_D, A_N, A_D, I_N, I_D, R, *, h2, beta_A, eps, gamma_AI, gamma_IR, delta, f, p, q, rho
):
    h1, force = 1 / (1 + 10 * h2), beta_A * (A_N + eps * A_D) + 2 * beta_A * (I_N + eps * I_D)
    return (
        h1 * S_D - h2 * S_N - force * S_N + (1 - q) * rho * R,
        h2 * S_N - h1 * S_D - eps * force * S_D + q * rho * R,
        force * S_N + h1 * A_D - (h2 + gamma_AI) * A_N,
        eps * force * S_D + h2 * A_N - (h1 + gamma_AI) * A_D,
        (1 - p) * f * gamma_AI * A_N - (gamma_IR + delta) * I_N,
        f * gamma_AI * (p * A_N + A_D) - (gamma_IR + delta) * I_D,
        (1 - f) * gamma_AI * (A_N + A_D) + gamma_IR * (I_N + I_D) - rho * R,
    )


def distancing_reduced(S, A, I, R, *, h2, beta_A, eps, gamma_AI, gamma_IR, delta, f):
    left = 1 - (1 - eps) * h2 / (h2 + 1 / (1 + 10 * h2))
    new = left * S * (2 * eps * beta_A * I + beta_A * left * A)
    dR = (1 - f) * gamma_AI * A + gamma_IR * I
    return -new, new - gamma_AI * A, f * gamma_AI * A - (gamma_IR + delta) * I, dR


NAMES = list(catalog.files())
TIMES = np.linspace(0, 8, 5)


def integrate(equations, start, parameters):
    def slope(t, y):
        return np.ravel(equations(*y.reshape(start.shape), **parameters))

    path = solve_ivp(slope, TIMES[[0, -1]], start.ravel(), "DOP853", TIMES, rtol=1e-10, atol=1e-12).y
    return path.reshape(*start.shape, -1)


@pytest.mark.parametrize("name", NAMES)
def test_derived_ode_is_the_papers(name):
    """Random values, so that no term hides behind a default of 0 or two equal defaults."""
    model, equations = se.load(name), globals()[name.replace("-", "_")]
    random = np.random.default_rng(1)
    code = equations.__code__
    symbols = set(code.co_varnames[code.co_argcount : code.co_argcount + code.co_kwonlyargcount])
    if name == "oliveira-seeair-vital":
        symbols |= set(se.load("oliveira-seeair").parameters)
    parameters = {symbol: random.uniform(0.1, 0.9) for symbol in sorted(symbols)}
    size = 7.0
    counts = size * random.dirichlet(np.full(len(model.compartments), 5))
    unit = 1 if name == "seitr" else size  # the others are written in shares
    initial = dict(zip(model.compartments, counts, strict=True))
    solved = se.solve(model, population=size, parameters=parameters, initial=initial, times=TIMES)
    expected = unit * integrate(equations, counts / unit, parameters)
    np.testing.assert_allclose([solved[c] for c in model.compartments], expected, rtol=1e-5)


def test_lazo_divides_by_the_size_of_the_source():
    beta, sizes = np.array([[1.5, 0.4, 0.0], [0.1, 0.9, 0.7], [0.3, 0.0, 0.0]]), np.array([1e3, 5e4, 300])
    rates = {"alpha": 0.3, "gamma": 0.6, "mu": 0.05}
    solved = se.solve(
        se.load("lazo-seir"),
        population=se.Metapopulation.from_matrix(beta, sizes),
        parameters={"beta": 1, **rates},
        initial={"I": {0: 100}},
        times=TIMES,
    )
    start = np.array([[0.9, 1, 1], [0, 0, 0], [0.1, 0, 0], [0, 0, 0]])
    expected = integrate(lazo_seir, start, {"beta": beta, **rates}) * sizes[:, None]
    np.testing.assert_allclose([solved[c].T for c in "SEIR"], expected, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("name", NAMES)
def test_is_described_and_scales_with_the_population(name):
    model = se.load(name)
    assert model.name == name
    assert model.description.endswith(".")
    assert bool(model.citation) == (name not in ("sir", "sis", "sirs", "seir"))
    seed = dict.fromkeys(model.infected, "1e-3 * N0")
    small, large = (se.solve(model, population=n, initial=seed, until=40, every=10) for n in (1e4, 1e8))
    for compartment in model.compartments:
        np.testing.assert_allclose(small[compartment] * 1e4, large[compartment], rtol=1e-5, atol=1e-2)


def populations(model):
    yield se.Metapopulation(nx.path_graph(3), size={0: 1e5, 1: 0, 2: 2e5})
    if not any(text.startswith("->") for text in model.transitions.values()):  # a graph has no births
        yield se.ContactNetwork(nx.cycle_graph(30))


@pytest.mark.parametrize("name", NAMES)
def test_spreads_on_networks(name):
    model = se.load(name)
    for population in populations(model):
        seed = dict.fromkeys(model.infected, 2)
        susceptible = se.solve(model, population=population, initial=seed, until=3)[model.compartments[0]]
        assert np.isfinite(susceptible).all()
        assert susceptible.min("time").sum() < susceptible.isel(time=0).sum()
