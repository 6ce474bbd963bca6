"""Getting this package to the workers of a Spark Connect server, which would otherwise fail to import its tasks."""

from __future__ import annotations

import hashlib
import io
import tempfile
import zipfile
from pathlib import Path
from typing import TYPE_CHECKING
from weakref import WeakSet

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_PACKAGE = Path(__file__).parents[1]
_shipped: WeakSet[SparkSession] = WeakSet()


def ship_package(spark: SparkSession) -> None:
    """Add the package to the session's Python files, once."""
    if spark in _shipped:
        return
    archive = _zipped()
    with tempfile.TemporaryDirectory() as folder:
        # The server refuses other bytes under a name that it has seen.
        file = Path(folder, f"{_PACKAGE.name}-{hashlib.sha256(archive).hexdigest()[:12]}.zip")
        file.write_bytes(archive)
        spark.addArtifacts(str(file), pyfile=True)
    _shipped.add(spark)


def _zipped() -> bytes:
    if _PACKAGE.parent.is_file():  # It was itself imported from an archive.
        return _PACKAGE.parent.read_bytes()
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for file in sorted(_PACKAGE.rglob("*")):
            if file.is_file() and file.suffix != ".pyc":
                entry = zipfile.ZipInfo(file.relative_to(_PACKAGE.parent).as_posix())
                archive.writestr(entry, file.read_bytes(), zipfile.ZIP_DEFLATED)
    return buffer.getvalue()
