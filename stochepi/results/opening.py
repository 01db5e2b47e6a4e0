"""Opening a saved result."""

import os
from pathlib import Path

from stochepi.errors import StochepiError, shorten
from stochepi.results.result import Result
from stochepi.storage import reading


def open(path: str | os.PathLike[str]) -> Result:
    """A result from a file written by `Result.save`, or from a store's folder, which is read lazily."""
    if not isinstance(path, str | os.PathLike):
        raise StochepiError(f"Expected the path of a result, not {shorten(path)}.")
    if Path(path).expanduser().is_dir():
        from stochepi.storage.store import read_store

        return Result(read_store(path))
    return Result(reading.read(path))
