"""Ending a query of the embedded engine that has stopped for good.

When memory runs short, two tasks of Sail 0.7 that spill the same shuffle can wait for each other for ever
(apache/datafusion#24883). The engine runs in this process, so that is easy to see: spill files exist, and neither they
nor the process's CPU time change.
"""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_SECONDS_BETWEEN_LOOKS = 2.0
_IDLE_LOOKS = 10
_IDLE_SHARE_OF_A_CORE = 0.05


@contextmanager
def interrupting_stalls(spill_folder: Path, interrupt: Callable[[], object]) -> Iterator[threading.Event]:
    """Watch the engine while the block runs.

    Args:
        spill_folder: Where the engine spills.
        interrupt: Ends the running queries, whose callers then raise.

    Yields:
        An event that is set once the engine has stalled.
    """
    finished, stalled = threading.Event(), threading.Event()

    def watch() -> None:
        cpu, spilled, idle_looks = time.process_time(), 0, 0
        while not finished.wait(_SECONDS_BETWEEN_LOOKS):
            cpu_before, spilled_before = cpu, spilled
            cpu, spilled = time.process_time(), _bytes_in(spill_folder)
            is_idle = cpu - cpu_before < _IDLE_SHARE_OF_A_CORE * _SECONDS_BETWEEN_LOOKS
            idle_looks = idle_looks + 1 if is_idle and 0 < spilled == spilled_before else 0
            if idle_looks >= _IDLE_LOOKS:
                stalled.set()
                interrupt()

    threading.Thread(target=watch, name="bipartite-watchdog", daemon=True).start()
    try:
        yield stalled
    finally:
        finished.set()


def _bytes_in(folder: Path) -> int:
    with suppress(FileNotFoundError):  # The engine deleted a file meanwhile, so it is at work.
        return sum(file.stat().st_size for file in folder.rglob("*") if file.is_file())
    return 0
