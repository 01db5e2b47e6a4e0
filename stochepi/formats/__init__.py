"""Models, networks and schedules in files."""

from typing import TYPE_CHECKING

from stochepi.formats.loading import load
from stochepi.model.table_files import read_schedule

if TYPE_CHECKING:
    from stochepi.formats.networks import read_network
else:

    def __getattr__(name: str) -> object:
        # Loaded on first use, so that reading a model does not pay for sparse matrices.
        if name != "read_network":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from stochepi.formats.networks import read_network

        return read_network


__all__ = ["load", "read_network", "read_schedule"]
