"""Class-data sharing. Much of a small run is spent loading Spark's classes, so the JVM keeps them ready in a file."""

from __future__ import annotations

import hashlib
import os
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from bipartite_spark.storage.delta_jars import cache_folder

# A session that loaded these has written Delta and read it, so its classes are worth keeping.
_WHOLE_RUN = ("delta/files/DelayedCommitProtocol", "delta/stats/PreparedDeltaFileIndex")
_SECONDS_BETWEEN_ATTEMPTS = 24 * 3600


class ClassArchive:
    """The archive for one Java and one set of jars. The JVM ignores an archive that no longer matches them."""

    def __init__(self, java: str, jars: Sequence[Path], spark_home: Path, scratch: Path) -> None:
        self._java, self._loaded = java, scratch / "classes.txt"
        parts = [Path(java).resolve(), spark_home / "jars", *jars]
        version = hashlib.sha256(str([(part, part.stat().st_mtime_ns) for part in parts]).encode()).hexdigest()
        self.file = cache_folder() / f"classes-{version[:16]}.jsa"

    def java_option(self) -> str:
        """Use the archive or, until there is one, note which classes are loaded."""
        if self.file.exists():
            return f'-XX:SharedArchiveFile="{self.file}"'
        return f'-XX:DumpLoadedClassList="{self._loaded}"'

    def build_later(self, class_path: str) -> bool:
        """If an archive is due, start a process that makes it, since that takes longer than a small run."""
        classes = self.file.with_suffix(".txt")
        with suppress(OSError):  # No list, because the archive exists; another process was first; or no room.
            loaded = self._loaded.read_bytes().rpartition(b"\n")[0]  # The JVM may be in mid-line.
            if all(name.encode() in loaded for name in _WHOLE_RUN) and not self.file.exists():
                if classes.exists() and time.time() - classes.stat().st_mtime > _SECONDS_BETWEEN_ATTEMPTS:
                    classes.unlink()
                with classes.open("xb") as claim:
                    claim.write(loaded)
                command, nowhere = [sys.executable, "-m", __name__, self._java, class_path, classes], subprocess.DEVNULL
                subprocess.Popen(command, stdin=nowhere, stdout=nowhere, stderr=nowhere, start_new_session=True)
                return True
        return False


def _build(java: str, class_path: str, classes: Path) -> None:
    """Make the archive, at the lowest priority. Each takes 200 MB, so only it and the one before are kept."""
    if hasattr(os, "nice"):
        os.nice(19)
    draft = classes.with_suffix(".draft")
    command = [java, "-Xshare:dump", "-XX:+UseSerialGC", "-Xmx1g", "-cp", class_path]
    command += [f"-XX:SharedClassListFile={classes}", f"-XX:SharedArchiveFile={draft}"]
    subprocess.run(command, cwd=classes.parent, check=True)
    for older in sorted(classes.parent.glob("classes-*.jsa"), key=os.path.getmtime)[:-1]:
        older.unlink(missing_ok=True)
    draft.replace(classes.with_suffix(".jsa"))
    classes.unlink()


if __name__ == "__main__":
    _build(sys.argv[1], sys.argv[2], Path(sys.argv[3]))
