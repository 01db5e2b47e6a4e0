"""The samplers in lanes. `experiments.validation.samplers` repeats the first test with far more draws."""

import numpy as np
import pytest

import stochepi as se
from experiments.validation import samplers
from stochepi.compiler.native import elementary, variates


@pytest.mark.parametrize("regime", samplers.REGIMES, ids=lambda regime: regime.name)
def test_draws_have_their_exact_distribution_and_a_wrong_one_is_caught(regime):
    true, wrong = samplers.p_values(regime, 2e5, error=0.03)
    assert wrong < samplers.P_FLOOR < true


class Lanes(np.ndarray):
    """Stands in for a vector, so that a formula can be run by numpy."""

    function = property(lambda self: self)

    def lift(self, value):
        return np.full(self.shape, value).view(Lanes)

    def call(self, name, *others):
        return self * others[0] + others[1] if name == "fmuladd" else getattr(np, name)(self)

    def choose(self, then, otherwise):
        return np.where(self, then, otherwise).view(Lanes)


@pytest.mark.parametrize("mean", [30, 30.9, 47.3, 1000.5, 1e6])
@pytest.mark.parametrize("p", [0.5, 0.31, 0.02, 1e-9])
def test_the_squeeze_is_within_its_bound_and_tight_near_the_mode(mean, p, monkeypatch):
    monkeypatch.setattr(elementary, "log_of_ratio", lambda a, b: np.log(a / b))
    n = np.ceil(mean / p)
    counts, mode = np.arange(min(n, 5 * mean) + 1).view(Lanes), int((n + 1) * p)
    if mean > 1e5:
        counts = counts[mode - 50_000 : mode + 50_000]
    logs = np.append(0, np.log((n + 1 - counts[1:]) * p / (counts[1:] * (1 - p))).cumsum())
    estimate, error = variates._Binomial(counts.lift(n), counts.lift(p))._squeeze(counts, counts.lift(mode))
    assert (np.abs(logs - logs[counts == mode] - estimate) <= error).all()
    assert (error[np.abs(counts - mode) < 2 * np.sqrt(mean * (1 - p))] < 0.01).all()


class Word(int):
    """Stands in for a lane, so that the generator can be run on one counter in Python."""

    def reinterpret(self):
        return np.uint64(self).view(float)


for _name in ("and", "or", "xor", "mul", "lshift", "rshift"):
    setattr(Word, f"__{_name}__", lambda a, b, name=_name: Word(getattr(int, f"__{name}__")(a, b) % 2**64))


def test_the_generator_gives_the_published_answer_of_philox():
    expected = [0x5F6FB709_0D893F64 / 2**64, 0x4F121F81_4F730A48 / 2**64]
    assert elementary.philox_uniforms(Word(0), Word(0)) == pytest.approx(expected, abs=2**-52)


@pytest.mark.filterwarnings("ignore:The rate of .* does not grow")
def test_draws_are_independent_across_runs_nodes_transitions_and_steps():
    model = se.Model(initial={"A": 0, "B": 0}, transitions={"a": "-> A : 50", "b": "-> B : 50"})
    nodes = se.Metapopulation.from_matrix(np.zeros((3, 3)), 0, coupling="migration")
    result = se.simulate(model, population=nodes, until=4, runs=20_001, seed=1, method="chain-binomial")
    steps = np.stack([np.diff(result[name], axis=1) for name in "AB"], -1).reshape(20_001, -1)
    correlations = np.corrcoef(np.hstack([steps[1:], steps[:-1]]).T) - np.eye(48)
    assert np.abs(correlations).max() < 5 / np.sqrt(20_000)
