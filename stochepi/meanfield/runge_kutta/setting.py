"""The kernel's arguments that depend on the population and the start: matrices, tables and dates."""

import numpy as np

from stochepi.arrays import FloatArray
from stochepi.compiler.native.structs import Fields
from stochepi.expressions import schedules
from stochepi.expressions.evaluation import joined_tables
from stochepi.meanfield.runge_kutta.program import Program
from stochepi.meanfield.states import first_standing
from stochepi.populations import Metapopulation
from stochepi.problem import Problem

# A matrix with more than this share of entries is quicker with its zeros kept.
_DENSE = 0.25


def setting_fields(problem: Problem, program: Program) -> Fields:
    armed, spent, rows_done = first_standing(problem)
    dates = schedules.breakpoints(program.lookups, problem.tables, {}, problem.start, np.inf)
    fields: Fields = {
        "tables": joined_tables(problem.tables),
        "dates": np.append(dates, np.inf),
        "places": problem.event_places,
        "first_standing": np.array([armed, spent]),
    }
    if isinstance(problem.population, Metapopulation):
        fields |= _matrix_fields(problem.population)
    return fields | _row_fields(problem, rows_done)


def _row_fields(problem: Problem, rows_done: dict[int, int]) -> Fields:
    """The rows of all events' tables that are still to fire, in order."""
    entries: list[FloatArray] = [np.array([[np.inf, 0, 0, 0]])]
    values, used = [np.empty(0)], 0
    for index, done in rows_done.items():
        rows = problem.event_rows[index]
        places = used + np.arange(len(rows.times)) * len(rows.leaves)
        entries.append(np.column_stack([rows.times, np.full(len(places), index), rows.nodes, places])[done:])
        values.append(rows.values.ravel())
        used += rows.values.size
    table = np.concatenate(entries)
    table = table[table[:, 0].argsort(kind="stable")]
    return {"row_times": table[:, 0], "event_rows": table[:, 1:], "row_values": np.concatenate(values)}


def _matrix_fields(population: Metapopulation) -> Fields:
    nodes = len(population)
    matrices = [matrix.slope for matrix in population._mixing]
    if population.coupling == "migration":
        matrices = [population._links.T.tocsr()]
    lengths, columns, weights = [np.zeros(1, int)], [], []
    for matrix in matrices:
        is_dense = matrix.nnz > _DENSE * nodes * nodes
        lengths.append(np.full(nodes, nodes) if is_dense else np.diff(matrix.indptr))
        # The kernel takes a full row to be in order.
        matrix = matrix if is_dense else matrix.sorted_indices()
        columns.append(np.tile(np.arange(nodes), nodes) if is_dense else matrix.indices)
        weights.append(matrix.toarray().ravel() if is_dense else matrix.data)
    return {
        "matrix_rows": np.concatenate(lengths).cumsum(),
        "matrix_columns": np.concatenate(columns),
        "matrix_weights": np.concatenate(weights),
    }
