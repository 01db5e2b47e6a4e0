"""How a quantity that does not exist, or cannot be computed, reaches the caller."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from scipy.sparse.linalg import ArpackError

from deterministic.system import Undefined
from stochepi.errors import StochepiError


@contextmanager
def numerical() -> Iterator[None]:
    """A numerical method that fails leaves a quantity undefined."""
    try:
        # Searches try states that overflow, and reject them.
        with np.errstate(all="ignore"):
            yield
    except (ArithmeticError, np.linalg.LinAlgError, ArpackError) as error:
        raise Undefined(
            f"It could not be computed ({str(error).rstrip('.')}). Estimate it from runs."
        ) from None


@contextmanager
def explained(what: str) -> Iterator[None]:
    try:
        with numerical():
            yield
    except Undefined as error:
        raise StochepiError(f"{what} is undefined. {error}") from None
