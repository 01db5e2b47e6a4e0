import pickle

import numpy as np
import pandas as pd
import pytest

from stochepi.comparison import alignment
from stochepi.comparison.verdict import fit_slope, judge

SIZES = np.array([1e2, 1e3, 1e4])


def table(distances, error=0.01):
    distances = np.asarray(distances)
    return pd.DataFrame(
        {"size": SIZES[: len(distances)], "distance": distances, "distance_error": error * distances}
    )


def test_the_interval_covers_the_true_slope_as_often_as_it_says():
    random, trials = np.random.default_rng(1), 1000
    slopes = [fit_slope(table(SIZES[:2] ** -0.5 * random.lognormal(0, 0.03, 2), 0.03)) for _ in range(trials)]
    covered = np.mean([slope.low < -0.5 < slope.high for slope in slopes])
    assert covered == pytest.approx(0.95, abs=4.5 * np.sqrt(0.95 * 0.05 / trials))


def test_a_bend_widens_the_interval():
    straight, bent = (
        fit_slope(table([1, 0.1, 0.01])),
        pickle.loads(pickle.dumps(fit_slope(table([1, 0.3, 0.01])))),
    )
    assert straight == pytest.approx(bent) == -1
    assert bent.high - bent.low > 10 * (straight.high - straight.low)


@pytest.mark.parametrize(
    ("distances", "size", "words"),
    [
        (2 * SIZES**-0.5, 1600, "above about N = 1,600"),
        (20 * SIZES**-0.5, 160_000, "by extrapolation"),
        (0.2 * SIZES**-0.5, 100, "at every size tried"),
        ([0.01, 0.1, 0.025], 3200, "above about"),
        ([0.4, 0.3, 0.3], None, "hardly falling"),
        ([0.4], None, "not within 5% of the runs at this size"),
        ([np.nan], None, "Too few runs"),
    ],
)
def test_the_verdict(distances, size, words):
    verdict = judge(table(distances), "I", 0.05, aligned=False)
    assert verdict.size == size
    assert words in verdict.text


def test_known_delays_are_recovered_between_grid_points():
    times, delays = np.arange(100.0), np.array([-7.3, 0, 0.49, 21.8])
    limit, *runs = (1 + 1000 / np.cosh((times - 40 - delay) / 8) ** 2 for delay in [0, *delays])
    found = alignment.shifts(times, np.array(runs), limit, alignment.major_level(limit))
    np.testing.assert_allclose(found, delays, atol=0.005)
