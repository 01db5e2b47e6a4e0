"""Linear systems and leading eigenvalues: dense when small, and otherwise without filling a matrix in."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from deterministic.system import Array, Indices, Matrix, Slopes, as_dense

DENSE_SIZE = 150


def identity_like(matrix: Matrix) -> Matrix:
    size = matrix.shape[0]
    return sparse.eye_array(size, format="csr") if sparse.issparse(matrix) else np.eye(size)


def scale_rows(factors: Array, matrix: Matrix) -> Matrix:
    return sparse.diags_array(factors) @ matrix if sparse.issparse(matrix) else factors[:, None] * matrix


def inverse(matrix: Matrix) -> Callable[[Array], Array]:
    """The function that solves with a matrix. Raises LinAlgError if that is singular."""
    if matrix.shape[0] <= DENSE_SIZE:
        inverted = np.linalg.inv(as_dense(matrix))
        return lambda right: inverted @ right
    try:
        solver: Callable[[Array], Array] = linalg.splu(sparse.csc_array(matrix)).solve
    except RuntimeError as error:
        raise np.linalg.LinAlgError(str(error)) from None
    return solver


def solve(matrix: Slopes, right: Array) -> Array:
    """With a large product, by iteration from the local part. Raises LinAlgError if that fails."""
    if len(right) <= DENSE_SIZE:
        return np.asarray(np.linalg.solve(matrix.dense(), right), float)
    local = inverse(matrix.local)
    if matrix.left is None:
        return local(right)
    operator = linalg.LinearOperator((len(right),) * 2, lambda x: matrix.times(local(x)), dtype=float)
    found = linalg.gmres(operator, right, rtol=1e-10, restart=60, maxiter=10)[0]
    if not np.linalg.norm(operator @ found - right) <= 1e-2 * np.linalg.norm(right):
        raise np.linalg.LinAlgError("The iteration did not converge.")
    return local(found)


def perron(gains: Slopes, losses: Matrix, divide: Callable[[Array], Array]) -> tuple[float, Array]:
    """The leading eigenvalue and eigenvector of `divide(gains)`, where `divide` is `inverse(losses)`.

    That matrix must have no negative entry.
    """
    if losses.shape[0] <= DENSE_SIZE:
        matrix = divide(gains.dense())
        values, vectors = np.linalg.eig(matrix)
        leading = values.real.argmax()
        value, vector = max(float(values[leading].real), 0.0), vectors[:, leading]
        if value > 1e-30 and (np.abs(values - value) < 1e-12 * value).sum() > 1:
            # In a tie each part has its share, whichever comes first.
            vector = np.linalg.solve(np.eye(len(matrix)) * (1 + 1e-9) - matrix / value, np.ones(len(matrix)))
        return value, np.abs(vector) / np.linalg.norm(vector)
    pruned = _within_cycles(gains, losses)
    if pruned is None:
        return _sparse_perron(gains, losses, divide)
    value, vector = _sparse_perron(*pruned, inverse(pruned[1]))
    # The eigenvector also covers whatever lies downstream of the leading cycle.
    for _ in range(200 if value else 0):
        vector, previous = (vector + divide(gains.times(vector)) / value) / 2, vector
        if np.abs(vector - previous).max() < 1e-12 * vector.max():
            break
    return value, vector


def _within_cycles(gains: Slopes, losses: Matrix) -> tuple[Slopes, Matrix] | None:
    """Without the links that lie on no cycle, or None if all do.

    They leave the eigenvalues as they are, but a long one-way chain would ruin an iterative search.
    """
    size = losses.shape[0]
    local = abs(sparse.csr_array(gains.local)) + abs(sparse.csr_array(losses))
    graph = local if gains.left is None else sparse.block_array([[local, gains.left], [gains.right, None]])
    graph = sparse.csr_array(graph)
    graph.eliminate_zeros()
    count, labels = csgraph.connected_components(graph, connection="strong")
    if count == 1:
        return None

    def kept(matrix: Matrix, down: Indices, across: Indices) -> Matrix:
        entries = sparse.coo_array(matrix)
        inside = down[entries.row] == across[entries.col]
        return sparse.csr_array(
            (entries.data[inside], (entries.row[inside], entries.col[inside])), entries.shape
        )

    own, middle = labels[:size], labels[size:]
    product = () if gains.left is None else (kept(gains.left, own, middle), kept(gains.right, middle, own))
    return Slopes(kept(gains.local, own, own), *product), kept(losses, own, own)


def _sparse_perron(gains: Slopes, losses: Matrix, divide: Callable[[Array], Array]) -> tuple[float, Array]:
    size = losses.shape[0]
    operator = linalg.LinearOperator((size, size), lambda x: divide(gains.times(x)), dtype=float)
    vector = operator @ np.ones(size)
    if not (operator @ vector).any():
        return 0.0, vector
    try:
        values, vectors = linalg.eigs(operator, k=1, which="LR", v0=vector, tol=1e-11, maxiter=30)
        return max(float(values[0].real), 0.0), np.abs(vectors[:, 0])
    except linalg.ArpackError:
        pass
    # Noda's inverse iteration. Eigenvalues crowd together on long, thin graphs, which are cheap to factor.
    formed, vector, value = gains.formed(), np.ones(size), np.inf
    for _ in range(100):
        value, previous = float((operator @ vector / vector).max()), value
        if previous - value < 1e-12 * value:
            break
        vector = inverse(value * (1 + 1e-13) * losses - formed)(losses @ vector)
        vector = np.maximum(np.abs(vector) / np.abs(vector).max(), 1e-200)
    return value, vector
