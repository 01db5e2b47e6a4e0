"""Reading results back from NetCDF."""

from __future__ import annotations

import math
import os
import tomllib
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from stochepi.arrays import FloatArray, Records
from stochepi.engines.contract import EVENT_LOG, HISTORY
from stochepi.errors import StochepiError, StochepiWarning
from stochepi.libraries import h5py, sparse, xr
from stochepi.model import Model
from stochepi.populations import ContactNetwork, Metapopulation
from stochepi.problem import make_problem
from stochepi.problem.state import State
from stochepi.results.contents import Contents, KnownPeaks
from stochepi.storage import encoding
from stochepi.storage.writing import FORMAT

Key = TypeVar("Key")
LAZY_FROM_BYTES = 2**30
LAZY_STATE_FROM_BYTES = 2**22
LOG_TYPES = {"events": EVENT_LOG, "history": HISTORY}


@contextmanager
def opened(
    path: Path, remedy: str = "Restore it from a copy, or run the simulation again."
) -> Iterator[h5py.File]:
    """The HDF5 file of a result in a known format. A failure to read it inside the block is explained."""

    try:
        with path.open("rb") as stream:
            is_hdf5 = stream.read(4) == b"\x89HDF"
    except OSError as error:
        raise StochepiError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    not_ours = (
        f"{path} is not a stochepi result. Open a file written by save('NAME.nc'), or a store's folder."
    )
    if not is_hdf5:
        raise StochepiError(not_ours)
    try:
        # Read through Python's file, so that HDF5's locks cannot clash with another reader's.
        with path.open("rb") as stream, h5py.File(stream, "r") as file:
            if "stochepi_format" not in file.attrs:
                raise StochepiError(not_ours)
            found = int(np.ravel(file.attrs["stochepi_format"])[0])
            if found > FORMAT:
                raise StochepiError(
                    f"{path} is in result format {found}, and this version reads up to format {FORMAT}. "
                    f"Upgrade stochepi to {text(file.attrs.get('stochepi_version', 'a later version'))}."
                )
            yield file
    except StochepiError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise StochepiError(f"{path} is damaged or incomplete ({error}). {remedy}") from error


def text(attribute: object) -> str:
    return attribute.decode() if isinstance(attribute, bytes) else str(attribute)


def read(path: str | os.PathLike[str]) -> Contents:
    path = Path(path).expanduser()
    with opened(path) as file:
        if "point" in file.attrs:
            raise StochepiError(f"{path} is one chunk of a store. Open its folder, {path.parent}.")
        inputs = encoding.loads(text(file.attrs["inputs"]))
        request = {name: inputs[name] for name in ("population", "parameters", "initial", "start", "record")}
        if "network" in file:
            request["population"] = _network(file["network"], inputs["population"])
        request["initial"] = read_state(file, "initial_state") or request["initial"]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", StochepiWarning)
            model = Model(**tomllib.loads(text(file.attrs["model"])))
            problem = make_problem(model, times=file["time"][:], **request)
        keys = inputs["keys"]
        large = sum(file[key].nbytes for key in keys["value"].values()) >= LAZY_FROM_BYTES
        return Contents(
            problem,
            _lazy(path, keys["value"]) if large else _arrays(file, keys["value"]),
            text(file.attrs["method"]),
            seed=int(text(file.attrs["seed"])) if "seed" in file.attrs else None,
            events=read_logs(file, "events"),
            history=read_logs(file, "history"),
            draws=_arrays(file, keys["draw"]),
            measures=_arrays(file, keys["measure"]),
            totals=_arrays(file, keys["total"]),
            state=_final_state(file, path),
            locate_peak=_peaks(file["peaks"]) if "peaks" in file else None,
            **{name: inputs[name] for name in ("runs", "options", "sweep", "statistics", "measure_notes")},
        )


def read_state(file: h5py.File, title: str = "final_state") -> State | None:
    if title not in file.attrs:
        return None
    group = file[text(file.attrs[title])]
    arrays, used = {}, Counter[str]()
    for key, kind, shape in encoding.loads(text(group.attrs["arrays"])):
        first, used[kind] = used[kind], used[kind] + math.prod(shape)
        arrays[key] = group[kind][first : used[kind]].reshape(shape)
    return State.from_arrays(group.attrs["time"].item(), group.attrs["advances"].item(), arrays)


def _final_state(file: h5py.File, path: Path) -> State | None:
    """A small state is read at once, and a large one at its first use."""
    group = file[text(file.attrs["final_state"])] if "final_state" in file.attrs else {}
    if sum(variable.nbytes for variable in group.values()) < LAZY_STATE_FROM_BYTES:
        return read_state(file)
    path, written = path.resolve(), path.stat().st_mtime_ns

    def load() -> State | None:
        with opened(path) as again:
            if path.stat().st_mtime_ns != written:
                raise StochepiError(f"{path} has changed since it was opened. Open it again.")
            return read_state(again)

    state = object.__new__(_LazyState)
    vars(state)["load"] = load
    return state


class _LazyState(State):
    """Holds only a function, `load`, until a field is used or it is pickled."""

    def __getattribute__(self, name: str) -> object:
        own = object.__getattribute__(self, "__dict__")
        if "load" in own and (name in State.__dataclass_fields__ or name == "__reduce_ex__"):
            own.update(vars(own["load"]()))
            own.pop("load", None)
        return object.__getattribute__(self, name)


def _arrays(file: h5py.File, keys: dict[Key, str]) -> dict[Key, FloatArray]:
    return {name: np.asarray(file[key][...], dtype_of(file[key])) for name, key in keys.items()}


def dtype_of(variable: h5py.Dataset) -> np.dtype[np.generic]:
    return np.dtype(bool if "dtype" in variable.attrs else variable.dtype)


def _lazy(path: Path, keys: dict[str, str]) -> dict[str, xr.Variable]:

    dataset = xr.open_dataset(path, engine="h5netcdf", cache=False, decode_cf=False)
    return {name: dataset.variables[key] for name, key in keys.items()}


def _network(group: h5py.Group, settings: dict[str, Any]) -> Metapopulation | ContactNetwork:

    labels = encoding.loads(group["labels"][:].tobytes().decode())
    parts = tuple(group[name][:] for name in ("weights", "targets", "pointers"))
    matrix = sparse.csr_array(parts, shape=(len(labels), len(labels)))
    matrix.check_format(full_check=True)
    if len(set(labels)) < len(labels):
        labels = encoding.distinct_texts(labels)
    if "sizes" in group:
        return Metapopulation.from_matrix(matrix, group["sizes"][:], labels, **settings)
    attributes = encoding.loads(group["attributes"][:].tobytes().decode()) if "attributes" in group else None
    return ContactNetwork.from_matrix(matrix, labels, attributes=attributes, **settings)


def read_logs(file: h5py.File, title: str) -> list[Records]:
    if title not in file:
        return []
    lengths = file[title]["lengths"][:]
    log = np.empty(lengths.sum(), LOG_TYPES[title])
    for column in log.dtype.names or ():
        log[column] = file[title][column][:]
    return np.split(log, np.cumsum(lengths)[:-1])


def _peaks(group: h5py.Group) -> KnownPeaks:
    wanted = encoding.loads(text(group.attrs["of"]))
    return KnownPeaks({which: tuple(group[f"peak{k}"][:].reshape(2, -1)) for k, which in enumerate(wanted)})
