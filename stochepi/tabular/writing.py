"""Writing files so that text stays text, and a failure leaves the earlier file whole."""

import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from stochepi.errors import StochepiError
from stochepi.libraries import pd

# What a spreadsheet would run: text that opens with a sign, unless it is just a number.
FORMULA = re.compile(r"(?![-+][0-9]*\.?[0-9]+\Z)\s*[-+=@]")
# What it would take for a date, as it does the ages 5-9.
DATE_LIKE = re.compile(r"[0-9]+ ?[-/] ?[0-9]+\Z")


def check_writable(path: str | os.PathLike[str]) -> Path:
    """The file that `path` means, if one can be written there."""
    target = Path(os.path.realpath(os.path.expanduser(path)))
    if not os.path.isdir(target.parent):
        raise StochepiError(f"Cannot write {path}: its folder does not exist. Create the folder first.")
    if os.path.exists(target) and not os.path.isfile(target):
        raise StochepiError(f"Cannot write {path}: it is a folder or a device. Name a file.")
    if not os.access(target.parent, os.W_OK) or (os.path.exists(target) and not os.access(target, os.W_OK)):
        raise StochepiError(f"Cannot write {path}: it is read-only. Choose another place.")
    return target


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A scratch path, with the same suffix, that takes the place of `path` once the block has succeeded."""
    target = check_writable(path)
    scratch = target.with_name(f".{uuid.uuid4().hex}.part{target.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            scratch.chmod(target.stat().st_mode)
        scratch.replace(target)
    except OSError as error:
        raise StochepiError(
            f"Cannot write {path}: {error.strerror or error}. Any earlier file there is unchanged."
        ) from error
    finally:
        if os.path.lexists(scratch):
            scratch.unlink()


def write_csv(frame: "pd.DataFrame", destination: str | os.PathLike[str] | TextIO) -> None:
    """Write a DataFrame as UTF-8. Its index is written if it has a name or holds anything but integers.

    Text that a spreadsheet would run as a formula gets a leading apostrophe, which the readers remove. So
    does a label in a categorical column that it would turn into a date.
    """

    if any(name is not None for name in frame.index.names) or frame.index.dtype.kind not in "iu":
        frame = frame.reset_index(allow_duplicates=True)
    frame = frame.copy(deep=False)
    for place, dtype in enumerate(frame.dtypes):
        if dtype.kind in "OU":
            codes, distinct = pd.factorize(frame.iloc[:, place].astype(object))
            texts = [_as_text(value, dtype.name == "category") for value in distinct]
            # A missing value has the code -1, and so picks the final empty text.
            frame.isetitem(place, pd.Series([*texts, ""], dtype=object).to_numpy()[codes])
    frame.columns = [_as_text(name) for name in frame.columns]
    if isinstance(destination, str | os.PathLike):
        with replacing(destination) as scratch:
            frame.to_csv(scratch, index=False, lineterminator="\n")
    else:
        frame.to_csv(destination, index=False, lineterminator="\n")


def _as_text(value: object, is_label: bool = False) -> str:
    # A bare carriage return is not quoted by the csv module, and would start a new row.
    text = str(value).replace("\r\n", "\n").replace("\r", "\n")
    is_changed = FORMULA.match(text) or (is_label and DATE_LIKE.match(text))
    return f"'{text}" if isinstance(value, str) and is_changed else text
