"""Checking where results will go before the work starts."""

import os
from collections.abc import Iterable, Sequence

from stochepi.cli.options import ModelOptions
from stochepi.cli.values import sides
from stochepi.errors import StochepiError, listing
from stochepi.formats.model_files import tables_named_in
from stochepi.tabular.writing import check_writable

CSV = (".csv", ".csv.gz")
RESULT = (".nc", ".nc4", *CSV)
PICTURE = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg", ".tif", ".tiff", ".webp")
ANIMATION = (".gif", ".mp4")
PAGE = (".html", ".htm")
STANDARD_OUTPUT = "-"

Destination = tuple[str | None, Sequence[str]]


def files_read(source: str, options: ModelOptions) -> list[str | None]:
    tables = [sides(text)[1] for text in options.set or ()] + tables_named_in(source)
    return [source, options.network, options.nodes, options.scale, *tables]


def check_destinations(destinations: Iterable[Destination], read: Iterable[str | None] = ()) -> None:
    """Each path, with the endings that it may have."""
    taken = {os.path.realpath(path) for path in read if path}
    for path, endings in destinations:
        if path is None:
            continue
        if not path.lower().endswith(tuple(endings)):
            raise StochepiError(
                f"Cannot tell the format of {path}. End its name with one of: {listing(endings)}."
            )
        target = str(check_writable(path))
        if target in taken:
            raise StochepiError(
                f"Cannot write {path}: this command already uses that file. Choose another name."
            )
        taken.add(target)
