"""A random stream for each run: xoshiro256+, seeded by hashing the seed with the run's number."""

from numba import uint64

from stochepi.engines.jobs import Job
from stochepi.engines.kernels.model import log_of_normal
from stochepi.engines.native.jit import inlined, kernel
from stochepi.engines.native.structs import Words


@kernel
def seed_stream(job: Job, run: int, stream: Words, stride: int) -> None:
    for word in range(4):
        z = uint64(job.first_run + run) * uint64(0x9E3779B97F4A7C15)
        for _ in range(2):
            # The finaliser of splitmix64.
            z += job.key[word]
            z = (z ^ (z >> uint64(30))) * uint64(0xBF58476D1CE4E5B9)
            z = (z ^ (z >> uint64(27))) * uint64(0x94D049BB133111EB)
            z ^= z >> uint64(31)
        stream[word * stride] = z


@inlined
def next_uniform(stream: Words, stride: int) -> float:
    """A number strictly between 0 and 1."""
    a, b, c, d = stream[0], stream[stride], stream[2 * stride], stream[3 * stride]
    top = (a + d) >> uint64(12)
    c ^= a
    d ^= b
    stream[0], stream[stride] = a ^ d, b ^ c
    stream[2 * stride], stream[3 * stride] = c ^ (b << uint64(17)), (d << uint64(45)) | (d >> uint64(19))
    return (float(top) + 0.5) * 2.0**-52


@inlined
def uniform(job: Job) -> float:
    return next_uniform(job.stream, 1)


@inlined
def exponential(job: Job) -> float:
    return -log_of_normal(uniform(job))
