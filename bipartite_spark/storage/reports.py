"""Where an HTML page goes in an output, and writing it there whole. Runs, plans and studies all use this.

The DataFrame API cannot write a file under a given name. So a page at a URI goes through the Hadoop file system of the
driver's JVM, which has the tables' credentials, endpoints and schemes. A Connect client has no JVM, and uses Arrow's.
"""

from __future__ import annotations

import re
import secrets
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pyarrow import fs

from bipartite_spark.errors import BipartiteError
from bipartite_spark.settings.secrets import mask
from bipartite_spark.settings.values import is_uri, local_path
from bipartite_spark.spark.paths import literal_path
from bipartite_spark.spark.session import is_connect

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

# Hadoop's names for file systems that Arrow, or a Databricks driver, knows under another.
_ALIASES = {"s3a://": "s3://", "s3n://": "s3://", "dbfs:/": "/dbfs/"}
_NOT_FOR_HADOOP = re.compile("No FileSystem for scheme|ClassNotFoundException|Py4JSecurityException")
_FROM_A_CLIENT = (
    "Over Spark Connect the client writes it, with its own credentials. "
    "Give it access, or use `output: {schema: catalog.schema, files: DIR}` with a folder of the client's."
)


def report_path(files: str, name: str, as_of: date | None) -> str:
    """The place of a report. Characters that a file name cannot hold are percent-encoded, so names stay apart.

    Args:
        files: The output's folder or URI.
        name: The analysis.
        as_of: Its date, if it has one.
    """
    stem = re.sub(r"[^\w .-]|^\.", lambda found: "".join(f"%{byte:02X}" for byte in found[0].encode()), name)
    return f"{files}/reports/{stem}{'' if as_of is None else f'-{as_of.isoformat()}'}.html"


def write_text(path: str, text: str, spark: SparkSession) -> None:
    """Write a file so that a reader never sees a part of it.

    Args:
        path: A path on this machine, or a URI.
        text: What the file is to hold.
        spark: The session that wrote the tables beside it.

    Raises:
        BipartiteError: If it cannot be written.
    """
    folder, _, name = path.rpartition("/")
    draft, data = f".{secrets.token_hex(8)}.tmp", text.encode()
    is_remote, has_jvm = _on_disk(folder) is None, not is_connect(spark)
    try:
        if not (is_remote and has_jvm and _write_by_hadoop(spark, folder, draft, name, data)):
            _write_by_arrow(folder, draft, name, data)
    except Exception as error:
        is_java = type(error).__module__.startswith(("py4j", "pyspark"))
        if not is_java and not isinstance(error, OSError | ValueError | NotImplementedError):
            raise
        reason = str(getattr(error, "java_exception", error)).strip().partition("\n")[0].rstrip(".")
        remedy = _FROM_A_CLIENT if is_remote and not has_jvm else ""
        message = f"The report could not be written to {mask(path)}: {mask(reason)}. {remedy}"
        raise BipartiteError(message.rstrip()) from error


def read_text(path: str, spark: SparkSession) -> str | None:
    """The text of a page that `write_text` may have written, or None if there is no such file."""
    if (file := _on_disk(path)) is not None:
        return Path(file).read_text(encoding="utf-8", errors="replace") if Path(file).exists() else None
    from pyspark.errors import AnalysisException

    try:
        rows = spark.read.text(literal_path(path), wholetext=True).take(1)
    except AnalysisException as error:
        if "PATH_NOT_FOUND" not in str(error):
            raise
        return None
    return rows[0][0] if rows else ""


def _on_disk(path: str) -> str | None:
    """Where this machine's disks have the place, if they do. Databricks mounts its volumes there."""
    return path.removeprefix("dbfs:") if path.startswith("dbfs:/Volumes/") else local_path(path)


def _write_by_hadoop(spark: Any, folder: str, draft: str, name: str, data: bytes) -> bool:
    """Returns False, with nothing written, if this Spark has no file system for the URI or may not be asked for it."""
    try:
        old, new = (spark._jvm.org.apache.hadoop.fs.Path(f"{folder}/{file}") for file in (draft, name))
        files = new.getFileSystem(spark._jsparkSession.sessionState().newHadoopConf())
    except Exception as error:
        if _NOT_FOR_HADOOP.search(str(error)):
            return False
        raise
    try:
        stream = files.create(old)
        try:
            stream.write(data)
        finally:
            stream.close()
        # Hadoop's `rename` does not replace a file, and would move the draft into a folder of that name.
        if files.exists(new) and not files.isFile(new):
            raise OSError("a folder has that name")
        files.delete(new, False)
        if not files.rename(old, new):
            raise OSError("the file system refused to rename its draft")
    finally:
        files.delete(old, False)
    return True


def _write_by_arrow(folder: str, draft: str, name: str, data: bytes) -> None:
    folder = _on_disk(folder) or folder
    folder = next((new + folder[len(old) :] for old, new in _ALIASES.items() if folder.startswith(old)), folder)
    files, folder = fs.FileSystem.from_uri(folder) if is_uri(folder) else (fs.LocalFileSystem(), folder)
    files.create_dir(folder)
    with files.open_output_stream(f"{folder}/{draft}") as stream:
        stream.write(data)
    try:
        files.move(f"{folder}/{draft}", f"{folder}/{name}")
    except OSError:
        files.delete_file(f"{folder}/{draft}")
        raise
