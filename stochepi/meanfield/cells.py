"""From the solvers' rows, one for each combination of labels, to arrays by recorded name."""

import math

import numpy as np

from stochepi.arrays import FloatArray
from stochepi.problem import Problem


def by_name(problem: Problem, cells: FloatArray) -> dict[str, FloatArray]:
    """From values over (cell, ..., node), a view over (...[, node], *labels) for each recorded name."""
    structure, found, first = problem.structure, {}, 0
    cells = cells[..., 0] if problem.labels is None else cells
    for name in structure.recorded:
        shape = problem.model._strata.shape(structure.dims[name])
        own = cells[first : first + math.prod(shape)]
        found[name] = np.moveaxis(own, 0, -1).reshape(*own.shape[1:], *shape) if shape else own[0]
        first += len(own)
    return found
