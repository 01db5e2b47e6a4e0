"""The libraries that are slow to import. Each is loaded when one of its names is first used.

A module that names their types in annotations needs `from __future__ import annotations`.
"""

import importlib
from typing import TYPE_CHECKING


class _OnFirstUse:
    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> object:
        return getattr(importlib.import_module(self._module), name)


if TYPE_CHECKING:
    import h5netcdf
    import h5py
    import networkx as nx
    import pandas as pd
    import xarray as xr
    from scipy import sparse
else:
    h5netcdf, h5py, sparse = map(_OnFirstUse, ("h5netcdf", "h5py", "scipy.sparse"))
    nx, pd, xr = map(_OnFirstUse, ("networkx", "pandas", "xarray"))
