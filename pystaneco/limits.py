"""What this machine can hold, asked before anything large is allocated."""

import os
from pathlib import Path

import psutil

from pystaneco.errors import InputError

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_cores() -> int:
    """The cores that this process may use, within its affinity and its container's quota."""
    from loky import cpu_count

    return cpu_count()


def memory_limit() -> float:
    """Bytes that this process may use: the least of the machine's, its container's and its own limit."""
    limits = [float(psutil.virtual_memory().total)]
    for path in map(Path, _CGROUP_LIMITS):
        if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
            limits.append(float(text))
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        cap = process.rlimit(psutil.RLIMIT_AS)[0]
        if cap > 0:
            limits.append(cap - process.memory_info().vms)
    return min(limits)


def has_memory(numbers: float) -> bool:
    """Whether so many doubles would take at most 80% of the memory."""
    return 8 * numbers <= 0.8 * memory_limit()


def require_memory(numbers: float, what: str, way_out: str) -> None:
    """Refuse work that holds more doubles at once than there is memory for."""
    if not has_memory(numbers):
        raise InputError(
            f"{what} would need about {8 * numbers / 1e9:,.1f} GB of memory, and this process can have "
            f"{memory_limit() / 1e9:,.1f} GB. {way_out}"
        )
