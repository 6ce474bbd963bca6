"""Class-data sharing. Most of a small run is spent loading Spark's classes, so the JVM keeps them ready in a file."""

from __future__ import annotations

import hashlib
import os
import subprocess
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from bipartite_spark.storage.delta_jars import cache_folder

# A session that loaded these has written Delta, read it and run Python, so its classes are worth keeping.
_WHOLE_RUN = ("delta/files/DelayedCommitProtocol", "delta/stats/PreparedDeltaFileIndex", "python/PythonWorkerFactory")
_SECONDS_TO_BUILD = 300


class ClassArchive:
    """The archive for one Java and one set of jars. The JVM ignores an archive that no longer matches them."""

    def __init__(self, java: str, jars: Sequence[Path], spark_home: Path, scratch: Path) -> None:
        self._java, self._loaded = java, scratch / "classes.txt"
        parts = [Path(java).resolve(), spark_home / "jars", *jars]
        place = hashlib.sha256(str(spark_home).encode()).hexdigest()[:8]
        version = hashlib.sha256(str([(part, part.stat().st_mtime_ns) for part in parts]).encode()).hexdigest()[:8]
        self._file = cache_folder() / f"classes-{place}-{version}.jsa"

    def java_options(self) -> list[str]:
        """Use the archive or, until there is one, note which classes are loaded."""
        if not self._file.exists():
            return [f'-XX:DumpLoadedClassList="{self._loaded}"']
        return [f'-XX:SharedArchiveFile="{self._file}"'] if self._file.stat().st_size else []

    def is_due(self) -> bool:
        """Whether there is no archive yet, and this session has done enough to make one from."""
        if self._file.exists() or not self._loaded.exists() or not os.access(self._file.parent, os.W_OK):
            return False
        loaded = self._loaded.read_text(errors="replace")
        return all(name in loaded for name in _WHOLE_RUN)

    def build(self, class_path: str) -> None:
        """Make the archive, in place of older ones for this Spark. If Java cannot, an empty file says so."""
        with suppress(OSError), tempfile.TemporaryDirectory(dir=self._file.parent) as folder:
            classes, draft = Path(folder, "classes.txt"), Path(folder, "draft.jsa")
            classes.write_bytes(self._loaded.read_bytes().rpartition(b"\n")[0])  # The JVM may be in mid-line.
            command = [self._java, "-Xshare:dump", "-XX:+UseSerialGC", "-Xmx1g", "-cp", class_path]
            command += [f"-XX:SharedClassListFile={classes}", f"-XX:SharedArchiveFile={draft}"]
            try:
                subprocess.run(command, cwd=folder, capture_output=True, check=True, timeout=_SECONDS_TO_BUILD)
            except subprocess.SubprocessError:
                draft.unlink(missing_ok=True)
                draft.touch()
            for older in self._file.parent.glob(f"{self._file.stem.rpartition('-')[0]}-*.jsa"):
                older.unlink(missing_ok=True)
            draft.replace(self._file)
