"""Random variates. Poisson and binomial ones use inversion for small means, else transformed rejection.

Its constants are from W. Hörmann, "The transformed rejection method for generating Poisson random
variables" and "The generation of binomial random variates" (both 1993).
"""

import math

import numpy as np

from stochepi.compiler.native.jit import inlined, kernel
from stochepi.engines.shared.job import Job
from stochepi.engines.shared.model import log_of_normal
from stochepi.engines.shared.streams import uniform

_SMALL_MEAN = 10.0
_SMALL_LOG_FACTORIALS = np.array([math.lgamma(k + 1) for k in range(16)])


@inlined
def round_at_random(job: Job, amount: float) -> float:
    """A neighbouring whole number, with the same mean."""
    return float(np.floor(amount + uniform(job)))


@kernel
def log_poisson(k: float, mean: float) -> float:
    """The log probability of k, in a form that does not cancel when the mean is huge."""
    if k < len(_SMALL_LOG_FACTORIALS):
        return float(k * log_of_normal(mean) - mean - _SMALL_LOG_FACTORIALS[int(k)])
    r = 1 / k
    stirling = r * (1 / 12 - r * r * (1 / 360 - r * r * (1 / 1260 - r * r / 1680)))
    ratio = log_of_normal(mean * r) if k < 1e6 else math.log1p((mean - k) * r)
    return k * ratio + (k - mean) - 0.5 * log_of_normal(math.tau * k) - stirling


@kernel
def poisson(job: Job, mean: float) -> float:
    if not mean > 0:
        return 0.0
    while mean < _SMALL_MEAN:
        k, term, left = 0.0, math.exp(-mean), uniform(job)
        while left > term > 0:
            left -= term
            k += 1
            term *= mean / k
        if term > 0:
            return k
    b = 0.931 + 2.53 * math.sqrt(mean)
    a = -0.059 + 0.02483 * b
    while True:
        u, v = uniform(job) - 0.5, uniform(job)
        edge = 0.5 - abs(u)
        k = float(np.floor((2 * a / edge + b) * u + mean + 0.43))
        if (edge >= 0.07) & (v * (b - 2) <= 0.9277 * (b - 2) - 3.6224):
            return k
        if k >= 0 and (edge >= 0.013 or v <= edge):
            hat = (1.1239 + 1.1328 / (b - 3.4)) / (a / (edge * edge) + b)
            if log_of_normal(v * hat) <= log_poisson(k, mean):
                return k


@kernel
def _lower_binomial(job: Job, n: float, p: float) -> float:
    """For 0 < p <= 1/2."""
    q, mean = 1 - p, n * p
    while mean < _SMALL_MEAN:
        left = uniform(job)
        # The chance of 0 is at least 1 - mean, which settles most draws of a rare transition.
        if left + mean < 1 - 1e-15:
            return 0.0
        k, term = 0.0, math.exp(n * math.log1p(-p))
        while left > term > 0:
            left -= term
            k += 1
            term *= (n - k + 1) * p / (k * q)
        if term > 0:
            return k
    spread = math.sqrt(mean * q)
    b = 1.15 + 2.53 * spread
    a = -0.0873 + 0.0248 * b + 0.01 * p
    while True:
        u, v = uniform(job) - 0.5, uniform(job)
        edge = 0.5 - abs(u)
        k = float(np.floor((2 * a / edge + b) * u + mean + 0.5))
        if not 0 <= k <= n:
            continue
        if edge >= 0.07 and v <= 0.92 - 4.2 / b:
            return k
        # A binomial is a pair of Poissons given their sum, so ratios of its probabilities are theirs.
        mode = float(np.floor((n + 1) * p))
        ratio = log_poisson(k, mean) + log_poisson(n - k, n * q)
        ratio -= log_poisson(mode, mean) + log_poisson(n - mode, n * q)
        if log_of_normal(v * (2.83 + 5.1 / b) * spread / (a / (edge * edge) + b)) <= ratio:
            return k


@kernel
def binomial(job: Job, n: float, p: float) -> float:
    if not (n > 0 and p > 0):
        return 0.0
    if p >= 1:
        return n
    return _lower_binomial(job, n, p) if p <= 0.5 else n - _lower_binomial(job, n, 1 - p)


@kernel
def hypergeometric(job: Job, marked: float, others: float, wanted: float) -> float:
    """How many are marked, of `wanted` drawn without replacement.

    Everyone is picked with one chance. Too few are kept and the rest drawn from again, and too many are drawn
    from themselves. Nobody is favoured, and each round leaves about the square root of the last one's gap.
    """
    taken = 0.0
    while wanted > 0 and marked > 0 and others > 0 and wanted < marked + others:
        chance = wanted / (marked + others)
        own, other = binomial(job, marked, chance), binomial(job, others, chance)
        if own + other > wanted:
            marked, others = own, other
        else:
            taken, marked, others, wanted = taken + own, marked - own, others - other, wanted - own - other
    return taken + min(marked, wanted)


@inlined
def _normal(job: Job) -> float:
    """By Leva's ratio of uniforms (1992), which rarely needs its logarithm."""
    while True:
        u, v = uniform(job), 1.7156 * (uniform(job) - 0.5)
        x, y = u - 0.449871, abs(v) + 0.386595
        q = x * x + y * (0.196 * y - 0.25472 * x)
        if q < 0.27597 or (q <= 0.27846 and v * v <= -4 * u * u * log_of_normal(u)):
            return v / u


@inlined
def _gamma(job: Job, shape: float) -> float:
    """For a shape of 1 or more, by the method of Marsaglia and Tsang (2000)."""
    d = shape - 1 / 3
    c = 1 / math.sqrt(9 * d)
    while True:
        x = _normal(job)
        w, u = c * x, uniform(job)
        if w <= -1:
            continue
        # The exponent d (1 - v + log v) + x^2 / 2, by its series where the terms would cancel.
        if u < 1 - 0.0331 * x**4 or log_of_normal(u) < (
            -0.75 * d * w**4 * (1 - 0.8 * w)
            if d > 1e8
            else x * x / 2 + d * (3 * math.log1p(w) - w * (3 + w * (3 + w)))
        ):
            return d * (1 + w) ** 3


@kernel
def gamma(job: Job, shape: float) -> float:
    """With a scale of 1. A shape below 1 is reached from the one above, by Stuart's theorem."""
    if shape >= 1:
        return _gamma(job, shape)
    return _gamma(job, shape + 1) * math.exp(log_of_normal(uniform(job)) / shape)


@kernel
def beta(job: Job, a: float, b: float) -> float:
    first = _gamma(job, a)
    return first / (first + _gamma(job, b))
