"""Whole arrays of binomial or Poisson variates, exact, and drawn in SIMD lanes by `compiler.native.variates`.

A draw's random numbers come from its *label* and the seed, by a counter-based generator. So draws of any runs
can share a vector, and those that need another try can be gathered into full ones. A run takes its labels in
order from a random start, and uses each once.

An engine that calls these passes its module to `define_variates`, and puts `SAMPLER_SPACE` among its fields.
"""

from stochepi.compiler.native.jit import inlined, kernel
from stochepi.compiler.native.structs import DRAW_LANES, Floats, Ints
from stochepi.engines.shared import model
from stochepi.engines.shared.job import DRAW_BLOCK, Job

_ALL_LANES = (1 << DRAW_LANES) - 1


@inlined
def take_labels(job: Job, labels: Ints, count: int) -> None:
    """The run's next `count`."""
    first = job.next_label[0]
    for i in range(count):
        labels[i] = first + i
    job.next_label[0] = first + count


@inlined
def _first_tries(job: Job, n: Floats, p: Floats, labels: Ints, out: Floats, count: int, poisson: bool) -> int:
    """Returns how many candidates are left in `undecided`."""
    waiting, u, v = 0, job.first_uniforms, job.first_uniforms + DRAW_BLOCK
    for i in range(0, count, DRAW_LANES):
        model.draw_uniforms(n + i, p + i, labels + i, job.label_key, u + i, v + i)
    for i in range(0, count, DRAW_LANES):
        wanted = _ALL_LANES >> max(i + DRAW_LANES - count, 0)
        if poisson:
            bits = model.try_poissons(n + i, p + i, u + i, v + i, out + i, wanted)
        else:
            bits = model.try_binomials(n + i, p + i, u + i, v + i, out + i, wanted)
        for lane in range(DRAW_LANES):
            job.undecided[waiting] = i + lane
            waiting += (bits >> lane) & 1
    return waiting


@inlined
def _decide(job: Job, n: Floats, p: Floats, labels: Ints, out: Floats, waiting: int, poisson: bool) -> None:
    """Judge the first candidates in full, and then new ones until all are accepted."""
    places, own_labels, word = job.undecided, job.undecided_labels, job.label_key
    own_n, own_p = job.undecided_values, job.undecided_values + DRAW_BLOCK
    u, v, drawn = own_n + 2 * DRAW_BLOCK, own_n + 3 * DRAW_BLOCK, own_n + 4 * DRAW_BLOCK
    first_u, first_v = job.first_uniforms, job.first_uniforms + DRAW_BLOCK
    for i in range(waiting):
        place = places[i]
        own_n[i], own_p[i], u[i], v[i] = n[place], p[place], first_u[place], first_v[place]
    while waiting:
        for i in range(0, waiting, DRAW_LANES):
            if poisson:
                bits = model.judge_poissons(own_n + i, own_p + i, u + i, v + i, drawn + i)
            else:
                bits = model.judge_binomials(own_n + i, own_p + i, u + i, v + i, drawn + i)
            own_labels[i] = bits
        rejected = 0
        for i in range(waiting):
            out[places[i]], places[rejected] = drawn[i], places[i]
            rejected += (own_labels[i & -DRAW_LANES] >> (i & (DRAW_LANES - 1))) & 1
        waiting, word = rejected, word + 1
        for i in range(waiting):
            place = places[i]
            own_n[i], own_p[i], own_labels[i] = n[place], p[place], labels[place]
        for i in range(0, waiting, DRAW_LANES):
            model.draw_uniforms(own_n + i, own_p + i, own_labels + i, word, u + i, v + i)


@inlined
def _draw(job: Job, n: Floats, p: Floats, labels: Ints, out: Floats, count: int, poisson: bool) -> None:
    for i in range(0, count, DRAW_BLOCK):
        waiting = _first_tries(job, n + i, p + i, labels + i, out + i, min(count - i, DRAW_BLOCK), poisson)
        _decide(job, n + i, p + i, labels + i, out + i, waiting, poisson)


@kernel
def binomials(job: Job, n: Floats, p: Floats, labels: Ints, out: Floats, count: int) -> None:
    """For whole n up to 9e15 and p from 0 to 1. All four arrays are apart, and lie in working space."""
    _draw(job, n, p, labels, out, count, False)


@kernel
def poissons(job: Job, means: Floats, labels: Ints, out: Floats, count: int) -> None:
    """For means below 4e15. One that is negative or NaN gives 0. The arrays are as for `binomials`."""
    _draw(job, means, means, labels, out, count, True)
