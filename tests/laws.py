"""Judging samples against exact laws, and running a model on each engine."""

import numpy as np
from scipy import stats

import stochepi as se

# A correct engine fails a test at this level once in 100,000 seeds.
P_FLOOR = 1e-5
SIGMAS = 4.5
EXACT = ["well mixed", "metapopulation", "mesa"]
# The keywords of `simulate` that choose each engine.
ENGINES = {
    "well mixed": {},
    "metapopulation": {},
    "mesa": {"method": "mesa"},
    "leap": {"method": "tau-leap"},
    "fixed step": {"method": "tau-leap", "step": 0.01},
}


def run_on(engine, model, *, runs, step=None, seed=1, **request):
    """`simulate` for one well-mixed population. Agents get fewer runs, being far slower."""
    options = dict(ENGINES[engine])
    if step and "step" in options:
        options["step"] = step
    if engine == "mesa":
        runs = min(runs, 600)
    if engine == "metapopulation":
        start = model.initial | request.get("initial", {})
        size = request.pop("population", model.population) or sum(start.values())
        options = {"population": se.Metapopulation.from_matrix([[0]], [size], coupling="migration")}
    return se.simulate(model, runs=runs, seed=seed, **options, **request)


def values(result, name):
    """Over (run, time), summed over any nodes."""
    found = result[name]
    return (found.sum("node") if "node" in found.dims else found).to_numpy()


def p_value(sample, probabilities, support=None):
    """Chi-squared goodness of fit, with neighbouring values pooled until each cell expects 10."""
    probabilities = np.asarray(probabilities, float)
    support = np.arange(len(probabilities)) if support is None else np.asarray(support)
    if not np.isin(sample, support[probabilities > 0]).all():
        return 0.0
    observed = np.bincount(np.searchsorted(support, sample), minlength=len(support))
    cells, pending = [], np.zeros(2)
    for pair in zip(observed, len(sample) * probabilities, strict=True):
        pending = pending + pair
        if pending[1] >= 10:
            cells, pending = [*cells, pending], np.zeros(2)
    cells[-1] = cells[-1] + pending
    seen, expected = np.transpose(cells)
    return stats.chi2.sf(((seen - expected) ** 2 / expected).sum(), len(cells) - 1) if len(cells) > 1 else 1.0


def mean_agrees(sample, expected):
    return abs(sample.mean() - expected) <= SIGMAS * sample.std(ddof=1) / np.sqrt(len(sample))


def gaps(a, b):
    """How far two ensembles' means and sds are apart along the first axis, beyond sampling error."""

    def moments(sample):
        sd = sample.std(axis=0)
        fourth = ((sample - sample.mean(axis=0)) ** 4).mean(axis=0)
        variance_of_sd = np.divide(fourth - sd**4, 4 * sd**2, out=np.zeros_like(sd), where=sd > 0)
        return np.array([sample.mean(axis=0), sd]), np.array([sd**2, variance_of_sd]) / len(sample)

    (first, first_error), (second, second_error) = moments(a), moments(b)
    return np.maximum(np.abs(first - second) - SIGMAS * np.sqrt(np.abs(first_error + second_error)), 0)
