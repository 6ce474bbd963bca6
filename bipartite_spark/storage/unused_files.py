"""Deleting the data files that a Delta table on this machine's disk no longer uses: the embedded engine's `VACUUM`.

Files are told apart by their names, which are unique, and not by their paths, which each writer escapes in its own way.
"""

from __future__ import annotations

import json
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path, PurePosixPath

_HOURS_TO_COMMIT = 7 * 24
"""A file that the log has never named may belong to a job at work. After this long it is that of a killed one."""


def delete_unused_files(folder: Path, current: Iterable[str], hours: int) -> None:
    """Delete the files that were removed at least `hours` ago, or were never committed. Hold the table's lock.

    Args:
        folder: The table.
        current: The paths of the files that hold its rows.
        hours: How long a reader may go on with a file that has been removed.
    """
    used, removed, now = {PurePosixPath(path).name for path in current}, _removal_times(folder), time.time()
    for file in [file for file in folder.glob("name=*/**/part-*.parquet") if file.name not in used]:
        with suppress(FileNotFoundError):  # Spark deletes what a failed task wrote.
            since, wait = (
                (removed[file.name], hours) if file.name in removed else (file.stat().st_mtime, _HOURS_TO_COMMIT)
            )
            if now - since >= 3600 * wait:
                file.unlink()
                file.with_name(f".{file.name}.crc").unlink(missing_ok=True)
                if file.parent.name.startswith("run_id=") and not any(file.parent.iterdir()):
                    file.parent.rmdir()


def _removal_times(folder: Path) -> dict[str, float]:
    """When each file was last removed, in seconds, by its name."""
    times = {}
    for commit in sorted((folder / "_delta_log").glob("[0-9]*.json")):
        for action in map(json.loads, commit.read_bytes().splitlines()):
            if removal := action.get("remove"):
                times[PurePosixPath(removal["path"]).name] = removal.get("deletionTimestamp", 1000 * time.time()) / 1000
    return times
