"""Refusing, before any work, a request whose output cannot fit in memory."""

import sys
from contextlib import suppress
from pathlib import Path

from stochepi.errors import StochepiError

ALTERNATIVES = (
    'Stream the statistics with keep="summary", keep a few numbers a run with measures= and keep="measures", '
    "write the runs to disk with store=, or keep less with record= or every=."
)
# Anything smaller is let through unasked, to keep small calls quick.
_ALWAYS_FITS = 2**26
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def check_fits(size: float, what: str, remedies: str) -> None:
    if size > _ALWAYS_FITS and size > (room := available_memory()):
        raise StochepiError(
            f"{what} would take {in_units(size)} of memory, and {in_units(room)} is available. {remedies}"
        )


def available_memory() -> int:
    """What this process can still use, within the machine, its container and its own limit."""
    import psutil

    own = psutil.Process().memory_info()
    bounds = [psutil.virtual_memory().available]
    for path in _CGROUP_LIMITS:
        with suppress(OSError, ValueError):
            bounds.append(int(Path(path).read_text()) - own.rss)
    if sys.platform == "linux":
        import resource

        limit = resource.getrlimit(resource.RLIMIT_AS)[0]
        if limit != resource.RLIM_INFINITY:
            bounds.append(limit - own.vms)
    return max(0, int(min(bounds)))


def in_units(size: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:,.1f} PB"
