"""A stamp of a source's files, by which a later run knows that it would read the same bytes."""

from __future__ import annotations

import hashlib
import time
from collections.abc import Mapping, Sequence

from bipartite_spark.sources.files.listing import File

SECONDS_TO_SETTLE = 3.0
"""Some file systems keep times to 2 seconds, so a file that changed just now could change again with the same time."""


def stamp_of(files: Sequence[File]) -> str | None:
    """A digest of each file's path, size and times, or None if one is too fresh to tell.

    A local file also gives its inode and the time of its last change of status, which copying tools cannot set back.
    """
    if any(max(file.modified, file.status_changed) > time.time() - SECONDS_TO_SETTLE for file in files):
        return None
    facts = [(file.shown, file.size, file.modified, file.status_changed, file.inode) for file in files]
    return hashlib.sha256(ascii(facts).encode()).hexdigest()


def delta_stamp(log: Sequence[File], options: Mapping[str, str]) -> str | None:
    """The stamp of a Delta table's log. Commits after a `versionAsOf` among the options do not change it."""
    versions = [value for key, value in options.items() if key.lower() == "versionasof"]
    commit = [file for file in log if versions and file.path.endswith(f"/{versions[0]:0>20}.json")]
    return stamp_of(commit or log)
