"""Connecting to a Dask scheduler."""

import contextlib
from collections.abc import Iterator
from typing import TYPE_CHECKING

from stochepi.errors import StochepiError, shorten

if TYPE_CHECKING:
    from distributed import Client


@contextlib.contextmanager
def connect(address: str, *, timeout: float = 10) -> "Iterator[Client]":
    """A client of the Dask scheduler at `address`, to pass as `executor`. It is closed after the block."""
    try:
        from distributed import Client
    except ImportError:
        raise StochepiError("A scheduler needs Dask. Run: pip install 'dask[distributed]'") from None
    example = "such as tcp://127.0.0.1:8786, which `dask scheduler` prints when it starts"
    if not isinstance(address, str) or not address.strip():
        raise StochepiError(f"Expected the address of a scheduler, {example}; not {shorten(address)}.")
    try:
        client = Client(address, timeout=timeout, set_as_default=False)
    except (OSError, ValueError) as error:
        raise StochepiError(
            f"Cannot reach a Dask scheduler at {address} ({error}). Check that it is running, and give its "
            f"address, {example}."
        ) from None
    with contextlib.closing(client):
        yield client
