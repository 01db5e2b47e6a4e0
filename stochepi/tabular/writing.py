"""Writing files so that a failure leaves the earlier file whole."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from stochepi.errors import StochepiError


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A scratch path, with the same suffix, that takes the place of `path` once the block has succeeded."""
    target = Path(path).expanduser().resolve()
    scratch = target.with_name(f".{uuid.uuid4().hex}.part{target.suffix}")
    try:
        if not target.parent.is_dir():
            raise StochepiError(f"Cannot write {path}: its folder does not exist. Create the folder first.")
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(target)
    except OSError as error:
        raise StochepiError(
            f"Cannot write {path}: {error.strerror or error}. Any earlier file there is unchanged."
        ) from error
    finally:
        if os.path.lexists(scratch):
            scratch.unlink()
