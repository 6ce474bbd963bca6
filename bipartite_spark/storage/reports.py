"""Where an HTML page goes in an output, and writing it there whole. Runs, plans and studies all use this."""

from __future__ import annotations

import re
import secrets
from datetime import date

from pyarrow import fs

from bipartite_spark.settings.values import is_uri

# Hadoop's names for file systems that Arrow, or a Databricks driver, knows under another.
_ALIASES = {"s3a://": "s3://", "s3n://": "s3://", "dbfs:/Volumes/": "/Volumes/", "dbfs:/": "/dbfs/"}


def report_path(files: str, name: str, as_of: date | None) -> str:
    """The place of a report. Characters that a file name cannot hold are percent-encoded, so names stay apart.

    Args:
        files: The output's folder or URI.
        name: The analysis.
        as_of: Its date, if it has one.
    """
    stem = re.sub(r"[^\w .-]|^\.", lambda found: "".join(f"%{byte:02X}" for byte in found[0].encode()), name)
    return f"{files}/reports/{stem}{'' if as_of is None else f'-{as_of.isoformat()}'}.html"


def write_text(path: str, text: str) -> None:
    """Write a file so that a reader sees the old one or the new one, never a part."""
    path = next((new + path[len(old) :] for old, new in _ALIASES.items() if path.startswith(old)), path)
    folder, _, name = path.rpartition("/")
    files, folder = fs.FileSystem.from_uri(folder) if is_uri(folder) else (fs.LocalFileSystem(), folder)
    files.create_dir(folder)
    draft = f"{folder}/.{secrets.token_hex(8)}.tmp"
    with files.open_output_stream(draft) as stream:
        stream.write(text.encode())
    try:
        files.move(draft, f"{folder}/{name}")
    except OSError:
        files.delete_file(draft)
        raise
