"""Running `translate` in a process of its own, and telling its bitcode from whatever else is printed."""

import base64
import hashlib
import os
import re
import subprocess
import sys

_MESSAGE = re.compile(rb"<bitcode ([0-9a-f]{64}) ([A-Za-z0-9+/=]+)>")


def _checksum(text: bytes) -> bytes:
    return hashlib.sha256(text).hexdigest().encode()


def send(bitcode: bytes) -> None:
    text = base64.b64encode(bitcode)
    # A start-up script may have replaced sys.stdout.
    with open(1, "wb", closefd=False) as output:
        output.write(b"<bitcode %s %s>" % (_checksum(text), text))


def translated(module: str) -> bytes | None:
    """A module's bitcode, or None if no child process could supply it."""
    # Where Python is embedded or frozen, sys.executable is the application, and must not be started again.
    is_python = os.path.basename(sys.executable or "").lower().startswith("python")
    if not is_python or getattr(sys, "frozen", False):
        return None
    environment = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    environment |= {"NUMBA_OPT": "0", "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    command = [sys.executable, "-P", "-m", "stochepi.compiler.native.translate", module]
    try:
        done = subprocess.run(command, env=environment, stdin=subprocess.DEVNULL, capture_output=True)
    except OSError:
        return None
    message = _MESSAGE.search(done.stdout)
    return base64.b64decode(message[2]) if message and message[1] == _checksum(message[2]) else None
