"""The peak memory of this process. Nothing heavy is imported, which would add to it."""

import sys
from pathlib import Path


def peak_megabytes() -> float:
    if sys.platform == "linux":
        # Here getrusage would start from the parent's peak. The kernel's "kB" is 1024 bytes.
        return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e6
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # bytes, on macOS
