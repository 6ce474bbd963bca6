"""The cores and the memory of this machine, within any limits of its container."""

from __future__ import annotations

import ctypes
import os
import platform
from contextlib import suppress
from pathlib import Path

MALLOC = {"MALLOC_MMAP_THRESHOLD_": 32 << 20, "MALLOC_TRIM_THRESHOLD_": 128 << 20, "MALLOC_TOP_PAD_": 64 << 20}
"""Without these, glibc hands each batch's arrays back to the system, and fetches them again page by page."""
_MALLOC_OPTIONS = (-3, -1, -2)


def cores() -> int:
    """The number of cores that this process may keep busy."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with suppress(OSError, ValueError):  # A container's quota, or "max".
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        count = min(count, -(-quota // period))
    return count


def memory() -> int:
    """The bytes of memory that this process may use."""
    size = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else 8 << 30
    for limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            size = min(size, int(Path(limit).read_text()))
    return size


def keep_freed_memory() -> None:
    """Apply `MALLOC` to this process, but for what the user's environment has set."""
    if platform.libc_ver()[0] == "glibc":
        for option, (name, size) in zip(_MALLOC_OPTIONS, MALLOC.items(), strict=True):
            if name not in os.environ:
                ctypes.CDLL(None).mallopt(option, size)
