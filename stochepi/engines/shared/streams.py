"""A random stream for each run: xoshiro256+, seeded by hashing the seed with the run's number."""

from numba import uint64

from stochepi.compiler.native.jit import inlined, kernel
from stochepi.engines.shared.job import Job
from stochepi.engines.shared.model import log_of_normal


@inlined
def scramble(bits: int) -> int:
    """The finaliser of splitmix64."""
    z = uint64(bits)
    z = (z ^ (z >> uint64(30))) * uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> uint64(27))) * uint64(0x94D049BB133111EB)
    return int(z ^ (z >> uint64(31)))


@kernel
def seed_stream(job: Job, run: int) -> None:
    for word in range(4):
        z = uint64(job.first_run + run) * uint64(0x9E3779B97F4A7C15)
        for _ in range(2):
            z = uint64(scramble(z + job.key[word]))
        job.stream[word] = z
    job.next_label[0] = job.stream[1]


@inlined
def uniform(job: Job) -> float:
    """A number strictly between 0 and 1."""
    stream = job.stream
    a, b, c, d = stream[0], stream[1], stream[2], stream[3]
    top = (a + d) >> uint64(12)
    c ^= a
    d ^= b
    stream[0], stream[1] = a ^ d, b ^ c
    stream[2], stream[3] = c ^ (b << uint64(17)), (d << uint64(45)) | (d >> uint64(19))
    return (float(top) + 0.5) * 2.0**-52


@inlined
def exponential(job: Job) -> float:
    return -log_of_normal(uniform(job))
