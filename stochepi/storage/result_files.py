"""Saving and opening a result, in the format that its path calls for."""

import math
import os
from dataclasses import replace
from pathlib import Path

from stochepi.errors import StochepiError, shorten, warn
from stochepi.results.contents import Contents
from stochepi.results.tables import of_variables
from stochepi.storage import reading, writing
from stochepi.storage.store import INPUTS, RESULT, chunks_in
from stochepi.tabular.writing import write_csv


def save(contents: Contents, path: str | os.PathLike[str]) -> None:
    name = os.fspath(path).lower()
    if name.endswith((".nc", ".nc4")):
        writing.save(contents, path)
    elif name.endswith((".csv", ".csv.gz")):
        write_csv(of_variables(contents), path)
    else:
        raise StochepiError(f"Cannot tell the format of {path}. End its name with .nc, .csv or .csv.gz.")


def read(path: str | os.PathLike[str]) -> Contents:
    if not isinstance(path, str | os.PathLike):
        raise StochepiError(f"Expected the path of a result, not {shorten(path)}.")
    return read_store(path) if Path(path).expanduser().is_dir() else reading.read(path)


def read_store(path: str | os.PathLike[str]) -> Contents:
    """All of a finished store, or the first runs of an unfinished one that every point has."""
    from stochepi.storage.lazy import with_chunks

    folder = Path(path).expanduser().resolve()
    if not (folder / INPUTS).exists():
        raise StochepiError(f"The folder {path} has no {INPUTS}, so it is not a store. Name a file in it.")
    finished = (folder / RESULT).exists()
    contents = reading.read(folder / (RESULT if finished else INPUTS))
    keep = contents.options.get("keep")
    if finished and keep is not None:
        return contents

    reached = [0] * math.prod(contents.sweep_shape)
    chunks = chunks_in(folder)
    for points, runs in sorted(chunks, key=lambda chunk: chunk.runs.start):
        for point in points:
            if reached[point] == runs.start:
                reached[point] = runs.stop
    done, planned = min(reached), contents.runs or 1
    if done < planned:
        message = (
            f"The store {path} has {sum(chunk.size for chunk in chunks):,} of its "
            f"{planned * len(reached):,} runs. Repeat the call that began it to finish it."
        )
        if not done or keep == "summary":
            raise StochepiError(message)
        warn(f"{message} Opening the first {done:,}.")
        contents = replace(contents, measures={}, state=None)
    elif keep == "summary":
        raise StochepiError(f"The store {path} is not summed up yet. Repeat the call that began it.")
    draws = {name: drawn[:done] for name, drawn in contents.draws.items()}
    return with_chunks(replace(contents, runs=contents.runs and done, draws=draws), chunks)
