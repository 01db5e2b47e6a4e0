"""Every closed form of the five papers, typed out here, against the general code at random parameters."""

from types import SimpleNamespace

import networkx as nx
import numpy as np
import pytest

import stochepi as se

# Every parameter is moved, also one that only a population reads.
pytestmark = pytest.mark.filterwarnings("ignore:Setting beta_c has no effect")


def drawn(name, trial, **ranges):
    """The model, and its numeric parameters each moved at random by up to a third."""
    model, random = se.load(name), np.random.default_rng([trial, *name.encode()])
    numbers = {key: x for key, x in model.parameters.items() if isinstance(x, float)}
    values = {key: x * random.uniform(0.67, 1.33) for key, x in numbers.items()}
    values |= {key: random.uniform(*ends) for key, ends in ranges.items()}
    return model, values, SimpleNamespace(**values)


def seair(p, deaths=0):
    onward = p.a_i * p.beta_i / (p.gamma_i + p.mu + deaths) + p.a_a * p.beta_a / (p.gamma_a + deaths)
    return (p.beta_e + onward) / (p.a_i + p.a_a + deaths)


def vital(p):
    return p.Lambda / p.mu_n * p.a / (p.a + p.mu_n) * seair(p, p.mu_n)


def seitr(p):
    k = p.mu + p.eps_I + p.delta + p.theta
    return p.beta0 * (1 - p.lam) * p.A * p.alpha / (p.mu * (p.alpha + p.mu) * k)


def distancing(p, caused):
    h1, g = 1 / (1 + 10 * p.h2), p.gamma_AI
    w, shielded = g * (g + h1 + p.h2), p.h2 / (h1 + p.h2)
    return p.eps * shielded * caused((p.h2 + g) / w, h1 / w) + (1 - shielded) * caused(p.h2 / w, (h1 + g) / w)


def six(p):
    late = 2 * p.eps * p.beta_A * p.f / (p.gamma_IR + p.delta)
    return distancing(p, lambda d, n: p.beta_A * (p.eps * d + n) + late)


def seven(p):
    late = 2 * p.beta_A * p.f * p.gamma_AI / (p.gamma_IR + p.delta)
    return distancing(
        p, lambda d, n: p.beta_A * (p.eps * d + n) + late * (p.eps * (d + p.p * n) + (1 - p.p) * n)
    )


def reduced(p):
    contact = 1 - (1 - p.eps) * p.h2 / (p.h2 + 1 / (1 + 10 * p.h2))
    return contact * p.beta_A * (contact / p.gamma_AI + 2 * p.eps * p.f / (p.gamma_IR + p.delta))


def general(p):
    silent = (p.delta_A + p.delta_I * p.xi / p.mu) / (p.xi + p.mu_A)
    return p.lam * ((1 - p.eta) * silent + p.eta * p.delta_I / p.mu)


DISTANCING = {"h2": (0.05, 1), "gamma_IR": (0.03, 0.07)}
SEITR = {"A": (700, 900), "beta0": (1.2e-8, 2e-8), "lam": (0, 0.2)}
R0 = {
    "oliveira-seir": (lambda p: p.beta_e / p.a + p.beta_i / (p.gamma + p.mu), {}),
    "oliveira-seeir": (
        lambda p: (p.beta_e + p.a_f * p.beta_i / (p.gamma_i + p.mu)) / (p.a_f + p.gamma_e),
        {},
    ),
    "oliveira-seair": (seair, {}),
    "oliveira-seeair": (seair, {}),
    "oliveira-seeair-vital": (vital, {}),
    "seitr": (seitr, SEITR),
    "lazo-seir": (lambda p: p.beta * p.alpha / ((p.alpha + p.mu) * (p.gamma + p.mu)), {"mu": (0.01, 0.05)}),
    "sair": (lambda p: p.lam * (1 / p.xi + 1 / p.mu), {}),
    "sair-recovery": (lambda p: p.lam / p.mu * (p.xi + p.mu) / (p.xi + p.mu_A), {}),
    "sair-mitigation": (lambda p: p.lam * (p.xi + p.mu + p.nu_I) / ((p.xi + p.nu_T) * (p.mu + p.nu_I)), {}),
    "sair-isolation": (lambda p: p.lam / p.xi, {}),
    "sair-general": (general, {"eta": (0.1, 0.9), "mu_A": (0.01, 0.2)}),
    "distancing-6": (six, DISTANCING),
    "distancing-7": (seven, DISTANCING | {"p": (0, 1), "q": (0, 1), "rho": (0.001, 0.1)}),
    "distancing-reduced": (reduced, DISTANCING),
}
trials = pytest.mark.parametrize("trial", range(3))


def close(expected):
    return pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("name", R0)
def test_r0_as_a_number_and_as_a_formula(name):
    closed_form, ranges = R0[name]
    model, values, _ = drawn(name, 9, **ranges)
    formula = se.analyze(model, parameters=values).r0_formula
    for trial in range(4):
        _, values, p = drawn(name, trial, **ranges)
        assert se.analyze(model, parameters=values).r0 == close(closed_form(p))
        known = values | {"N0": model.population}
        assert float(formula.xreplace({x: known[x.name] for x in formula.free_symbols})) == close(
            closed_form(p)
        )


@trials
def test_the_equilibria_and_threshold_line_of_seitr(trial):
    model, values, p = drawn("seitr", trial, **SEITR)
    analysis, r0 = se.analyze(model, parameters=values), seitr(p)
    i = p.mu * (r0 - 1) / (p.beta0 * (1 - p.lam))
    t, k = p.delta * i / (p.mu + p.eps_T + p.r), p.mu + p.eps_I + p.delta + p.theta
    free, endemic = analysis.equilibria
    assert free.state == close({"S": p.A / p.mu, "E": 0, "I": 0, "T": 0, "R": 0})
    assert endemic.state == close(
        {"S": p.A / (p.mu * r0), "E": k * i / p.alpha, "I": i, "T": t, "R": (p.theta * i + p.r * t) / p.mu}
    )
    assert (free.stable, free.endemic, endemic.stable, endemic.endemic) == (False, False, True, True)
    assert analysis.threshold("lam") == close(1 - (1 - p.lam) / r0)
    assert analysis.threshold("delta") == close(p.delta + k * (r0 - 1))
    (only,) = se.analyze(model, parameters=values | {"delta": p.delta + k * r0}).equilibria
    assert only.stable


@trials
def test_the_endemic_state_with_births(trial):
    model, values, p = drawn("oliveira-seeair-vital", trial)
    endemic = se.analyze(model, parameters=values).equilibria[1]
    assert endemic.state["S"] / model.population == close(p.Lambda / (p.mu_n * vital(p)))


@trials
def test_groups_divide_r0_and_immunity_stops_growth_at_its_inverse(trial):
    model, values, p = drawn("oliveira-seair", trial)
    groups = se.Metapopulation.from_matrix(np.eye(3) / 3, [1000] * 3)
    assert se.analyze(model, parameters=values, population=groups).r0 == close(seair(p) / 3)
    assert se.analyze(model, parameters=values, immune=1 - 1 / seair(p)).growth_rate == pytest.approx(
        0, abs=1e-9
    )


@trials
def test_r0_of_coupled_populations(trial):
    model, values, p = drawn("lazo-seir", trial)
    random = np.random.default_rng(trial)
    links, (alpha, gamma, mu) = random.uniform(0, 1, (5, 5)), random.uniform(0.1, 1, (3, 5))
    by_node = {name: dict(enumerate(x)) for name, x in {"alpha": alpha, "gamma": gamma, "mu": mu}.items()}
    places = se.Metapopulation.from_matrix(links, random.uniform(1e4, 1e6, 5))
    matrix = p.beta * links * alpha / ((alpha + mu) * (gamma + mu))
    assert se.analyze(model, population=places, parameters=values | by_node).r0 == close(
        np.abs(np.linalg.eigvals(matrix)).max()
    )
    ring = se.Metapopulation(nx.cycle_graph(200), size=1e6, scale=0.02 / p.beta)
    assert se.analyze(model, population=ring, parameters=values).r0 == close((p.beta + 0.04) / p.gamma)


@trials
def test_the_course_of_a_case_and_the_final_size_in_sair(trial):
    model, values, p = drawn("sair-recovery", trial, mu_A=(0.01, 0.05), xi=(0.05, 0.1))
    analysis, age, d = se.analyze(model, parameters=values), np.array([0, 1, 5, 30]), p.mu - p.mu_A - p.xi
    early, late = np.exp(-(p.xi + p.mu_A) * age), np.exp(-p.mu * age)
    period = analysis.infected_period
    assert analysis.transmission_shares["A"] == close(p.mu / (p.mu + p.xi))
    assert period.survival(age) == close(((p.mu - p.mu_A) * early - p.xi * late) / d)
    assert period.density(age) == close(((p.mu - p.mu_A) * (p.xi + p.mu_A) * early - p.xi * p.mu * late) / d)
    assert period.occupancy(age)["A"] / period.survival(age) == close(
        d / (p.mu - p.mu_A - p.xi * np.exp(-d * age))
    )
    escaped = 1 - analysis.final_size
    assert np.log(escaped) == pytest.approx(analysis.r0 * (escaped - 1), rel=1e-6)


@trials
def test_the_testing_rate_that_stops_an_outbreak(trial):
    model, values, p = drawn("sair-mitigation", trial)
    rate, theta = se.analyze(model, parameters=values).threshold("nu_T"), p.mu / (p.mu + p.xi)
    r0, isolated = p.lam * (1 / p.xi + 1 / p.mu), p.nu_I / (p.nu_I + p.mu)
    assert rate / (rate + p.xi) == close(1 - 1 / (r0 * (1 - isolated * (1 - theta))))


@trials
def test_the_disease_free_state_under_distancing_at_an_immune_share(trial):
    model, values, p = drawn("distancing-6", trial, **DISTANCING | {"h2": (0.05, 0.3)})
    analysis, h1 = se.analyze(model, population=1e6, parameters=values, immune=0.25), 1 / (1 + 10 * p.h2)
    susceptible = {"S_N": 0.75e6 * h1 / (h1 + p.h2), "S_D": 0.75e6 * p.h2 / (h1 + p.h2)}
    assert analysis.disease_free == close(susceptible | {"A_N": 0, "A_D": 0, "I": 0, "R": 0.25e6})
    assert analysis.r0 == close(0.75 * six(p))
    assert analysis.herd_immunity == close(1 - 1 / six(p))
    p.h2 = analysis.threshold("h2")
    assert 0.75 * six(p) == close(1)
    limit = p.eps * p.eps * p.beta_A * (1 / p.gamma_AI + 2 * p.f / (p.gamma_IR + p.delta))
    assert se.analyze(model, parameters=values | {"h2": 1e7}).r0 == pytest.approx(limit, rel=1e-6)
