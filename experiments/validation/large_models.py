"""Exact runs of large models against a plain Gillespie in numpy.

    python -m experiments.validation.large_models

The model has ages with their own sizes, births and deaths, a season, a table, a dated change, a limit on
beds, a drawn parameter and a lockdown that comes and goes with the number of cases.
"""

import argparse
import sys

import numpy as np
from numpy.typing import NDArray
from scipy import stats

import stochepi as se
from stochepi.arrays import FloatArray
from stochepi.engines.large_model.engine import is_large
from stochepi.problem import make_problem

AGES, UNTIL, BEDS = 11, 12.0, 6
CONTACTS = np.random.default_rng(0).uniform(0.02, 0.2, (AGES, AGES)).round(4)
KINDS = "SIHR"
# Each transition's change in S, I, H and R.
CHANGES = np.array([[-1, 1, 0, 0], [0, -1, 0, 1], [0, -1, 1, 0], [0, 0, -1, 1], [1, 0, 0, 0], [0, 0, 0, -1]])
# A correct engine fails once in about 1,000 calls.
_P_FLOOR = 1e-3 / 60
_Level = float | NDArray[np.floating]


def declared(size: int) -> se.Model:
    flows = []
    for a, row in enumerate(CONTACTS):
        force = " + ".join(f"{c} * I{b} / (S{b} + I{b} + H{b} + R{b})" for b, c in enumerate(row))
        force = f"({force} + {' + '.join(f'shed * {row[b] / size} * H{b}' for b in range(AGES))})"
        flows += [f"S{a} -> I{a} : beta * (1 - cut) * (1 + 0.5 * cos(t)) * S{a} * {force}"]
        flows += [f"I{a} -> R{a} : gamma * I{a}", f"I{a} -> H{a} : 0.1 * I{a} * (beds < {BEDS})"]
        flows += [f"H{a} -> R{a} : 0.3 * H{a}", f"-> S{a} : 0.002 * N", f"R{a} -> : 0.05 * step(4) * R{a}"]
    return se.Model(
        initial={f"{kind}{a}": {"S": size, "I": 2}.get(kind, 0) for kind in KINDS for a in range(AGES)},
        parameters={"beta": 1, "cut": 0, "shed": 0, "gamma": {"times": [0, 5], "values": [0.2, 0.4]}},
        outputs={
            name: " + ".join(f"{x}{a}" for a in range(AGES)) for name, x in (("cases", "I"), ("beds", "H"))
        },
        transitions=flows,
        events=[
            {"when": f"cases >= {2 * size}", "set": {"cut": 0.8}},
            {"when": f"cases <= {size}", "set": {"cut": 0}},
            {"when": "t >= 3", "set": {"shed": 2}},
        ],
        until=UNTIL,
    )


def gillespie(size: int, beta: FloatArray, random: np.random.Generator) -> FloatArray:
    """The direct method, thinned for time, on all runs at once. The final counts, over (run, kind, age)."""
    runs = len(beta)
    x, t, cut = np.zeros((runs, 4, AGES)), np.zeros(runs), np.zeros(runs)
    x[:, 0], x[:, 1] = size, 2

    def rates(season: _Level, gamma: _Level, shed: _Level, dying: _Level) -> FloatArray:
        s, i, h, r = x.transpose(1, 0, 2)
        force = (i / np.maximum(x.sum(axis=1), 1) + shed * h / size) @ CONTACTS.T
        infection = (beta * (1 - cut))[:, None] * season * s * force
        admission, births = (
            0.1 * i * (h.sum(axis=1) < BEDS)[:, None],
            0.002 * x.sum(axis=(1, 2))[:, None] + 0 * s,
        )
        return np.stack([infection, gamma * i, admission, 0.3 * h, births, dying * r], axis=1).reshape(
            runs, -1
        )

    while (t < UNTIL).any():
        bound = rates(1.5, 0.4, 2, 0.05).sum(axis=1)
        t += random.exponential(1 / bound)
        now = t[:, None]
        sums = rates(
            1 + 0.5 * np.cos(now), 0.2 + 0.2 * (now >= 5), 2.0 * (now >= 3), 0.05 * (now >= 4)
        ).cumsum(axis=1)
        chosen = (sums <= (random.random(runs) * bound)[:, None]).sum(axis=1)
        moving = np.flatnonzero((chosen < sums.shape[1]) & (t < UNTIL))
        x[moving, :, chosen[moving] % AGES] += CHANGES[chosen[moving] // AGES]
        cases = x[:, 1].sum(axis=1)
        cut[:] = np.where(cases >= 2 * size, 0.8, np.where(cases <= size, 0, cut))
    return x


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=4000)
    runs, random, least = parser.parse_args().runs, np.random.default_rng(1), 1.0
    for size in (12, 150):
        assert is_large(make_problem(declared(size)))
        drawn = {"beta": stats.uniform(0.7, 0.6)}
        result = se.simulate(
            declared(size), runs=10 * runs, seed=1, parameters=drawn, times=[UNTIL], workers=1
        )
        ours = np.array([[result[f"{x}{a}"][:, -1] for a in range(AGES)] for x in KINDS]).transpose(2, 0, 1)
        theirs = gillespie(size, random.uniform(0.7, 1.3, runs), random)
        for kind, name in enumerate(KINDS):
            for which, members in (
                ("all ages", slice(None)),
                ("first age", slice(1)),
                ("last age", slice(-1, None)),
            ):
                a, b = (counts[:, kind, members].sum(axis=1) for counts in (ours, theirs))
                p = min(stats.ttest_ind(a, b, equal_var=False).pvalue, stats.ks_2samp(a, b).pvalue)
                least = min(least, p)
                print(f"{size:4} each, {name} of {which:9}: {a.mean():8.3f} and {b.mean():8.3f}, p = {p:.3f}")
    sys.exit(int(least < _P_FLOOR))


if __name__ == "__main__":
    main()
