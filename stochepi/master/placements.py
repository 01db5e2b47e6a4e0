"""Every way in which the people of a contact network can stand at the start. They are equally likely."""

import itertools
import math

import numpy as np

from stochepi.arrays import BoolArray, IntArray
from stochepi.errors import StochepiError
from stochepi.problem import Problem


class TooManyWays(Exception):
    pass


def placements(problem: Problem, most: int) -> IntArray:
    """Over (way, person): the compartment."""
    start = problem.whole_start
    if (placement := start.placement) is None:
        ways = problem.named_people()[None].astype(np.int64)
        for index, count in enumerate(start.amounts[0, 0]):
            ways = _given(ways, index, count - (ways[0] == index).sum(), ways < 0, most)[1]
        return ways
    ways = np.full((1, len(placement.kinds.of_person)), -1)
    for index, entry in enumerate(placement.entries):
        is_free = (ways < 0) & entry.kinds[placement.kinds.of_person]
        ways = _given(ways, index, entry.people[0], is_free, most)[1]
    dealt: dict[str, IntArray] = {}
    for stratum, quota in placement.quotas.items():
        labels = np.where(placement.is_open(stratum, ways), -1, 0)
        for index, count in enumerate(quota[0]):
            parents, labels = _given(labels, index, count, labels < 0, most)
            ways, dealt = ways[parents], {name: places[parents] for name, places in dealt.items()}
        dealt[stratum] = labels
    return placement.compartments(ways, dealt).astype(np.int64)


def _given(
    ways: IntArray, value: int, count: float, is_free: BoolArray, most: int
) -> tuple[IntArray, IntArray]:
    """Each way to give `count` of the free people a value: the way that it came from, and itself."""
    if not count:
        return np.arange(len(ways)), ways
    free = is_free.sum(axis=1)
    if (free != free[0]).any():
        raise StochepiError(
            "The master equation cannot start from counts for labels that partly overlap, such as I[old] and "
            "R[dosed]. Name the same strata in each, or name the people."
        )
    each = math.comb(int(free[0]), int(count))
    if each * len(ways) > most:
        raise TooManyWays
    parents = np.repeat(np.arange(len(ways)), each)
    chosen = [x for row in is_free for x in itertools.combinations(np.flatnonzero(row).tolist(), int(count))]
    given = ways[parents]
    np.put_along_axis(given, np.array(chosen), value, axis=1)
    return parents, given
