"""The SBML Discrete Stochastic Models Test Suite, on the exact engine and by leaping.

    python -m experiments.validation.dsmts FOLDER

FOLDER holds the cases 00001 to 00039 of the SBML Test Suite's `cases/stochastic`.
"""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

import stochepi as se

CASES = tuple(f"{number:05}" for number in range(1, 40))
Z_LIMIT, Y_LIMIT, RATIO_LIMIT = 3.0, 5.0, 0.02
# Standard errors allowed to a ratio. The suite has over 4,000 of them.
SAMPLING_ALLOWANCE = 4.5
Array = NDArray[np.float64]


class Case(NamedTuple):
    """`mean` and `sd` are the published values, over (time, species)."""

    model: se.Model
    species: list[str]
    times: Array
    mean: Array
    sd: Array


class Scores(NamedTuple):
    """Statistics at each point that has any spread, and whether all the others have their one value."""

    z: Array
    y: Array
    y_spread: Array  # of Y, which is 1 for normal counts and more for heavy tails
    mean_ratio: Array
    sd_ratio: Array
    ratios_hold: bool
    fixed_points_hold: bool


class Exact(NamedTuple):
    scores: Scores
    z_misses: int
    y_misses: int
    recurring: int

    @property
    def passed(self) -> bool:
        return self.scores.fixed_points_hold and not self.recurring


def read_case(folder: Path, name: str) -> Case:
    path = folder / name / f"{name}-results.csv"
    columns = path.read_text().splitlines()[0].split(",")
    table = dict(zip(columns, np.loadtxt(path, delimiter=",", skiprows=1).T, strict=True))
    species = [column.removesuffix("-mean") for column in columns if column.endswith("-mean")]
    mean, sd = (np.transpose([table[f"{one}-{kind}"] for one in species]) for kind in ("mean", "sd"))
    return Case(se.load(folder / name / f"{name}-sbml-l3v1.xml"), species, table[columns[0]], mean, sd)


def score(case: Case, method: str, runs: int, seed: int) -> Scores:
    result = se.simulate(case.model, times=case.times, runs=runs, seed=seed, method=method)
    sample = np.stack([result[name].values for name in case.species], axis=-1)
    varies = case.sd > 0
    counts, mean, sd = sample[:, varies], case.mean[varies], case.sd[varies]
    squares = ((counts - mean) / sd) ** 2
    mean_ratio, sd_ratio = counts.mean(axis=0) / mean, counts.std(axis=0, ddof=1) / sd
    errors = np.array([sd / mean, squares.std(axis=0) / 2]) / np.sqrt(runs)
    return Scores(
        z=np.sqrt(runs) * (counts.mean(axis=0) - mean) / sd,
        y=np.sqrt(runs / 2) * (squares.mean(axis=0) - 1),
        y_spread=np.maximum(squares.std(axis=0) / np.sqrt(2), 1),
        mean_ratio=mean_ratio,
        sd_ratio=sd_ratio,
        ratios_hold=bool(
            np.all(np.abs([mean_ratio - 1, sd_ratio - 1]) < RATIO_LIMIT + SAMPLING_ALLOWANCE * errors)
        ),
        fixed_points_hold=bool(np.all(sample[:, ~varies] == case.mean[~varies])),
    )


def check_exact(case: Case, runs: int, seed: int) -> Exact:
    """Among so many points some miss by chance, so a miss counts if an independent sample repeats it."""
    first = score(case, "gillespie", runs, 2 * seed)
    z_missed, y_missed = np.abs(first.z) >= Z_LIMIT, np.abs(first.y) >= Y_LIMIT
    recurring = 0
    if z_missed.any() or y_missed.any():
        second = score(case, "gillespie", runs, 2 * seed + 1)
        z_again = z_missed & (second.z * np.sign(first.z) >= Z_LIMIT)
        y_again = y_missed & (second.y * np.sign(first.y) >= Y_LIMIT * second.y_spread)
        recurring = int(z_again.sum() + y_again.sum())
    return Exact(first, int(z_missed.sum()), int(y_missed.sum()), recurring)


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--runs", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES, metavar="NNNNN")
    options = parser.parse_args(arguments)
    if not (options.folder / options.cases[0]).is_dir():
        parser.error(f"{options.folder} has no folder {options.cases[0]}")
    print("| Case | Largest Z | Z misses | Y misses | Exact | Leap: mean ratio | Leap: sd ratio | Leap |")
    print("|---|---|---|---|---|---|---|---|")
    verdicts = []
    for name in options.cases:
        # A seed for each case, since many are one model written in different ways.
        case, seed = read_case(options.folder, name), 100 * options.seed + int(name)
        exact, leap = check_exact(case, options.runs, seed), score(case, "tau-leap", options.runs, seed)
        verdicts.append((exact.passed, leap.ratios_hold and leap.fixed_points_hold))
        words = ["pass" if passed else "FAIL" for passed in verdicts[-1]]
        spans = [f"{ratio.min():.3f}-{ratio.max():.3f}" for ratio in (leap.mean_ratio, leap.sd_ratio)]
        cells = [name, f"{np.abs(exact.scores.z).max():.1f}", exact.z_misses, exact.y_misses, words[0]]
        print("|", " | ".join(map(str, [*cells, *spans, words[1]])), "|", flush=True)
    exact_passes, leap_passes = np.sum(verdicts, axis=0)
    print(f"\nOf {len(verdicts)} cases, {exact_passes} pass exactly and {leap_passes} by leaping.")
    return 0 if np.all(verdicts) else 1


if __name__ == "__main__":
    sys.exit(main())
