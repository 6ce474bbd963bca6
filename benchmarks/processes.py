"""Timing a whole process, and watching the memory of its Python parts. Linux only."""

from __future__ import annotations

import re
import subprocess
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil


@dataclass(frozen=True)
class Measured:
    seconds: float
    driver_mb: int
    worker_mb: int
    """The peak of the largest Python worker."""
    written: int
    """The bytes that the main process had written when it was last seen."""


def measure(command: Sequence[object], log: Path, exit_code: int = 0) -> Measured:
    driver = worker = written = 0
    with log.open("w") as output:
        start = time.perf_counter()
        process = psutil.Popen(list(map(str, command)), stdout=output, stderr=subprocess.STDOUT)
        while process.poll() is None:
            driver = max(driver, _peak_mb(process))
            with suppress(psutil.Error):
                written = max(written, process.io_counters().write_chars)
            for child in process.children(recursive=True):
                with suppress(psutil.Error):
                    if child.name().startswith("python"):
                        worker = max(worker, _peak_mb(child))
            time.sleep(0.02 if time.perf_counter() - start < 2 else 0.25)
        seconds = time.perf_counter() - start
    if process.returncode != exit_code:
        raise SystemExit(f"{command} exited with {process.returncode}:\n{log.read_text()[-3000:]}")
    return Measured(seconds, driver, worker, written)


def _peak_mb(process: psutil.Process) -> int:
    """The kernel's own high-water mark, which misses no peak between two looks. It is 0 once the process has ended."""
    with suppress(OSError):
        if found := re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text()):
            return int(found[1]) >> 10
    return 0
