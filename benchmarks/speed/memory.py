"""This process's peak resident memory. It needs Linux, and is NaN elsewhere."""

import ctypes
import gc
import math
from pathlib import Path

STATUS, CLEAR = Path("/proc/self/status"), Path("/proc/self/clear_refs")


def peak() -> float:
    """Return the most bytes held since `restart`."""
    lines = STATUS.read_text().splitlines() if STATUS.exists() else []
    return next((1024.0 * int(line.split()[1]) for line in lines if line.startswith("VmHWM")), math.nan)


def restart() -> float:
    """Forget the peak, and give the bytes held now."""
    gc.collect()
    try:
        ctypes.CDLL(None).malloc_trim(0)  # Otherwise a call could use memory that the allocator kept, unseen.
        CLEAR.write_text("5")
    except (AttributeError, OSError, TypeError):
        return math.nan
    return peak()
