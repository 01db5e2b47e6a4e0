"""Writing results as NetCDF. docs/results.md describes the format."""

from __future__ import annotations

import io
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stochepi.arrays import Records
from stochepi.libraries import h5netcdf, h5py
from stochepi.populations import ContactNetwork, Metapopulation
from stochepi.populations.network import Network
from stochepi.problem import Problem
from stochepi.problem.state import State
from stochepi.results.blocks import slices
from stochepi.results.contents import VARIABLES, Contents, Margin, printable, unused
from stochepi.storage import encoding
from stochepi.tabular.writing import replacing
from stochepi.version import __version__

# The newest format. A result that does not need it is written in format 1, which every version reads.
FORMAT = 2
_LARGE_FROM = 2**28  # values
_PACKED_FROM = 512  # values; below this, the index of chunks outweighs the saving


class _DeferredErrorFile(io.FileIO):
    """A file that keeps a failure to itself, to be raised once HDF5 has let go."""

    failure: BaseException | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except BaseException as error:
            self.failure = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return 0


@contextmanager
def creating(
    path: str | os.PathLike[str], contents: Contents, large: bool = False
) -> Iterator[h5netcdf.File]:

    # HDF5 can crash the process after a failed write, so it never sees one. Unless the file is `large`, it
    # does not touch the disk at all.
    with replacing(path) as scratch, _DeferredErrorFile(scratch, "w+") as stream, io.BytesIO() as draft:
        try:
            with h5netcdf.File(stream if large else draft, "w") as file:
                file.attrs.update(stochepi_format=_format_for(contents.problem), stochepi_version=__version__)
                yield file
            stream.write(draft.getvalue())
        finally:
            if stream.failure:
                raise stream.failure


def _format_for(problem: Problem) -> int:
    has_label_sizes = (
        isinstance(problem.population, Network) and "label_sizes" in problem.population._settings()
    )
    return 2 if problem.model.strata or has_label_sizes else 1


def save(contents: Contents, path: str | os.PathLike[str]) -> None:
    states = [state for state in (contents.problem.carried, contents.state) if state is not None]
    size = sum(entry.array.size for entry in contents.entries)
    size += sum(array.size for state in states for _, array in state.arrays())
    with creating(path, contents, size > _LARGE_FROM) as file:
        notes = {"keys": keys(contents), "measure_notes": contents.measure_notes}
        inputs = encoding.dumps(description(contents) | notes)
        file.attrs.update(model=contents.problem.model.to_toml(), method=contents.method, inputs=inputs)
        if contents.seed is not None:
            file.attrs["seed"] = str(contents.seed)
        write_runs(file, contents)
        _write_state(file, "initial_state", contents.problem.carried)
        if isinstance(contents.problem.population, Network):
            _write_network(file.create_group("network"), contents.problem.population)
        if peaks := contents.located_peaks():
            group = file.create_group("peaks")
            group.attrs["of"] = encoding.dumps(list(peaks))
            columns = {f"peak{k}": np.array(peak).ravel() for k, peak in enumerate(peaks.values())}
            write_columns(group, columns)


def description(contents: Contents) -> dict[str, object]:
    """The inputs, but for the model, the method, the seed and the large arrays."""
    described = contents.request() | {"initial": contents.given_initial()}
    if isinstance(contents.problem.population, Network):
        described["population"] = contents.problem.population._settings()
    del described["times"]
    sweep = {dim: _as_lists(given) for dim, given in contents.sweep.items()}
    described |= {"runs": contents.runs, "options": contents.options}
    return described | {"sweep": sweep, "statistics": contents.statistics}


def _as_lists(given: Iterable[object]) -> object:
    return {name: list(x) for name, x in given.items()} if isinstance(given, Mapping) else list(given)


def keys(contents: Contents) -> dict[str, dict[Margin, str]]:
    """Where each of the user's names is in the file."""
    found: dict[str, dict[Margin, str]] = {}
    for role in (*VARIABLES, "draw"):
        entries = contents.entries_of(role)
        names = contents.totals if role == "total" else [entry.name for entry in entries]
        found[role] = {name: entry.key for name, entry in zip(names, entries, strict=True)}
    return found


def network_arrays(network: Network) -> dict[str, NDArray[np.generic]]:
    weights = network.weights
    arrays = {"pointers": weights.indptr, "targets": weights.indices, "weights": weights.data}
    arrays["labels"] = as_bytes(list(network.labels))
    return arrays | ({"sizes": network.sizes} if isinstance(network, Metapopulation) else {})


def as_bytes(value: object) -> NDArray[np.uint8]:
    return np.frombuffer(encoding.dumps(value).encode(), np.uint8)


def _write_network(group: h5netcdf.Group, network: Network) -> None:
    write_columns(group, network_arrays(network))
    if isinstance(network, ContactNetwork) and network.attributes:
        attributes = {name: list(values) for name, values in network.attributes.items()}
        write_columns(group, {"attributes": as_bytes(attributes)})


def write_runs(file: h5netcdf.File, contents: Contents) -> None:
    """What the runs gave, which is all that a store's chunk holds."""
    _write_entries(file, contents)
    _write_logs(file, "events", contents.events)
    _write_logs(file, "history", contents.history)
    _write_state(file, "final_state", contents.state)


def _write_state(file: h5netcdf.File, title: str, state: State | None) -> None:
    """A variable may have any name, so the group takes a free one, which the attribute `title` gives."""
    if state is None:
        return
    file.attrs[title] = name = unused(title, file.variables)
    # A variable takes milliseconds to make, so the arrays of each type share one.
    listed, by_type = [], dict[str, list[NDArray[np.generic]]]()
    for key, array in state.arrays():
        listed.append([key, array.dtype.name, array.shape])
        by_type.setdefault(array.dtype.name, []).append(array)
    group = file.create_group(name)
    group.attrs.update(time=state.time, advances=state.advances, arrays=encoding.dumps(listed))
    write_columns(group, {kind: np.concatenate(arrays, axis=None) for kind, arrays in by_type.items()})


def _write_entries(file: h5netcdf.File, contents: Contents) -> None:
    for entry in contents.entries:
        _add_dimensions(file, entry.dims, entry.array.shape)
    beside = [x for x in contents.entries if x.role not in VARIABLES and x.dims != (x.key,)]
    for role, name, key, dims, array in contents.entries:
        variable = _write(file, key, dims, contents.problem.times if role == "date" else array)
        if role == "date":
            variable.attrs["units"] = f"days since {contents.problem.origin}"
            variable.attrs["calendar"] = "proleptic_gregorian"
        if key != name:
            variable.attrs["long_name"] = printable(name)
        coordinates = [entry.key for entry in beside if entry.dims[0] in dims and " " not in entry.key]
        if role in VARIABLES and coordinates:
            variable.attrs["coordinates"] = " ".join(coordinates)


def _write_logs(file: h5netcdf.File, title: str, logs: Iterable[Records]) -> None:
    """The logs end to end, a variable a column. `lengths` says how many entries each point of a sweep has."""
    if parts := list(logs):
        log, group = np.concatenate(parts), file.create_group(title)
        for column in log.dtype.names or ():
            _write(group, column, ("entry",), log[column])
        write_columns(group, {"lengths": np.array(list(map(len, parts)))})


def write_columns(group: h5netcdf.Group, columns: Mapping[str, NDArray[np.generic]]) -> None:
    for name, array in columns.items():
        _write(group, name, (f"{name}_index",), array)


def _add_dimensions(group: h5netcdf.Group, dims: tuple[str, ...], shape: tuple[int, ...]) -> None:
    for dim, size in zip(dims, shape, strict=True):
        if dim not in group.dimensions:
            group.dimensions[dim] = size


def _write(
    group: h5netcdf.Group, key: str, dims: tuple[str, ...], array: NDArray[np.generic]
) -> h5netcdf.Variable:

    _add_dimensions(group, dims, array.shape)
    if array.dtype == object:
        texts = np.array(encoding.distinct_texts(array), object)
        return group.create_variable(key, dims, h5py.string_dtype(), data=texts)
    packing = {"compression": "gzip", "compression_opts": 1, "shuffle": True, "fletcher32": True}
    if array.size < _PACKED_FROM:
        packing = {}
    dtype = np.int8 if array.dtype == bool else array.dtype
    variable = group.create_variable(key, dims, dtype, chunking_heuristic="h5py", **packing)
    if array.dtype == bool:
        variable.attrs["dtype"] = "bool"
    if not dims:
        variable[...] = array
    elif array.size:
        axis = dims.index("run") if "run" in dims else 0
        for part in slices(array.shape[axis], array.size):
            block = (*[slice(None)] * axis, part)
            variable[block] = np.asarray(array[block], dtype)
    return variable
