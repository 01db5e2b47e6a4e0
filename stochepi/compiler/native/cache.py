"""Compiled code on disk. It gets executed, so it is kept only where no other user can write."""

import hashlib
import os
import stat
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

import platformdirs

_DIGEST = hashlib.sha256().digest_size
_MOST_ENTRIES = 2_000


def _candidates() -> Iterator[Path]:
    if chosen := os.environ.get("STOCHEPI_CACHE"):
        yield Path(chosen) / "kernels"
    else:
        yield platformdirs.user_cache_path("stochepi", appauthor=False) / "kernels"
    with suppress(OSError):
        yield Path(tempfile.gettempdir()) / f"stochepi-{os.getuid() if os.name == 'posix' else 'kernels'}"


def folder() -> Path | None:
    """The first usable place, or None if there is none and code must be compiled in each process."""
    for path in _candidates():
        with suppress(OSError):
            path.mkdir(mode=0o700, parents=True, exist_ok=True)
            found = path.lstat()
            private = os.name != "posix" or (found.st_uid == os.getuid() and not found.st_mode & 0o022)
            if private and stat.S_ISDIR(found.st_mode) and os.access(path, os.W_OK):
                return path
    return None


def fetch(identity: str, build: Callable[[], bytes]) -> bytes:
    """What `build` returns, from disk if it was built before for the same `identity`."""
    place = folder()
    if place is None:
        return build()
    key = hashlib.sha256(identity.encode()).digest()
    path = place / key.hex()
    with suppress(OSError):
        entry = path.read_bytes()
        if entry[:_DIGEST] == hashlib.sha256(key + entry[_DIGEST:]).digest():
            return entry[_DIGEST:]
    content = build()
    with suppress(OSError):
        # Written aside and renamed, so that another process sees all of it or none.
        with tempfile.NamedTemporaryFile(dir=place, delete=False) as scratch:
            scratch.write(hashlib.sha256(key + content).digest() + content)
        os.replace(scratch.name, path)
        _trim(place)
    return content


def _trim(place: Path) -> None:
    entries = list(place.iterdir())
    if len(entries) > _MOST_ENTRIES:
        for entry in sorted(entries, key=lambda entry: entry.stat().st_mtime)[: _MOST_ENTRIES // 2]:
            entry.unlink()
