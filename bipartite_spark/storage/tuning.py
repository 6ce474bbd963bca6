"""Settings for a local Spark, from the size of the machine and of the input."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from bipartite_spark.settings import Settings
from bipartite_spark.settings.inputs import Section, Source
from bipartite_spark.settings.values import is_uri

SMALL_INPUT = 32 << 20
"""Up to this many bytes of text, a run is over before the JVM's slower optimisations would repay their cost."""

_BYTES_PER_PARTITION = 32 << 20
_LARGEST_HEAP = 31 << 30  # Past this the JVM's pointers double in size.
_TEXT = (".csv", ".tsv", ".txt", ".json", ".jsonl", ".ndjson")
_COMPRESSION = 5

_JAVA_OPTIONS = "spark.driver.defaultJavaOptions"
_QUICK_START = "-XX:+UnlockDiagnosticVMOptions -XX:-BytecodeVerificationRemote"
"""Spark loads tens of thousands of classes, and the JVM would verify each one first."""

_ALWAYS = {
    "spark.app.name": "bipartite",
    "spark.driver.host": "127.0.0.1",
    "spark.driver.bindAddress": "127.0.0.1",
    "spark.ui.enabled": "false",
    "spark.ui.showConsoleProgress": "false",
    "spark.log.level": "OFF",
    "spark.sql.session.timeZone": "UTC",
    "spark.sql.execution.arrow.pyspark.enabled": "true",
    # Otherwise every column expression makes several more calls to the JVM, to note its line of Python.
    "spark.python.sql.dataFrameDebugging.enabled": "false",
    "spark.sql.ui.explainMode": "simple",
    "spark.databricks.delta.snapshotPartitions": "1",
    "spark.python.daemon.module": "bipartite_spark.storage.worker_daemon",
    # Under any smaller limit, Spark measures the whole Arrow batch again after each row. Its rows bound it anyway.
    "spark.sql.execution.arrow.maxBytesPerBatch": str(2**31 - 1),
    # With one writer allowed, rows are sorted by their partition columns, which in one run are constants.
    "spark.sql.maxConcurrentOutputFileWriters": "16",
    # Parquet's writer gives up on a dictionary of ids and weights only when it is full, which takes a third of a write.
    "spark.hadoop.parquet.dictionary.page.size": "4096",
    # The first `lower` would spend two seconds on tables of Unicode.
    "spark.sql.icu.caseMappings.enabled": "false",
    # Each unit's links arrive sorted, and can be merged as they stream by.
    "spark.sql.execution.replaceHashWithSortAgg": "true",
    # glibc would hand each batch's arrays back to the system, and fetch them again page by page.
    "spark.executorEnv.MALLOC_MMAP_THRESHOLD_": str(32 << 20),
    "spark.executorEnv.MALLOC_TRIM_THRESHOLD_": str(128 << 20),
    # Spark runs one Python worker for each core already.
    **{f"spark.executorEnv.{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL")},
}
_SMALL = {
    _JAVA_OPTIONS: f"{_QUICK_START} -XX:+UseSerialGC -XX:TieredStopAtLevel=1",
    # Deriving filters takes the planner longer than they could save.
    "spark.sql.constraintPropagation.enabled": "false",
}
_LARGE = {
    # Spark's planner is warm but not hot. At the usual thresholds, optimising it would keep a core busy for a minute.
    _JAVA_OPTIONS: f"{_QUICK_START} -XX:+UseParallelGC -XX:Tier4InvocationThreshold=150000 "
    "-XX:Tier4MinInvocationThreshold=20000 -XX:Tier4CompileThreshold=400000 -XX:Tier4BackEdgeThreshold=400000",
    # Smaller partitions keep the tables of an aggregate in the processor's cache.
    "spark.sql.adaptive.advisoryPartitionSizeInBytes": "16m",
    # Fewer, longer scans send fewer partial sums for each diversion unit.
    "spark.sql.files.maxPartitionBytes": "1g",
    "spark.shuffle.file.buffer": "128k",
}


def is_small(input_bytes: int | None) -> bool:
    return input_bytes is not None and input_bytes <= SMALL_INPUT


def local_conf(input_bytes: int | None, asked_heap: str | None = None) -> dict[str, str]:
    """The defaults of a local session, fit to start within `asked_heap`. An input of unknown size counts as large."""
    cores = _cores()
    if is_small(input_bytes):
        partitions = min(cores, 4)
    else:  # Too many cost little, since Spark merges small partitions as it goes.
        partitions = cores * max(4 if input_bytes else 16, -(-(input_bytes or 0) // (cores * _BYTES_PER_PARTITION)))
    # The rest is for Python: the driver, and a worker for each core.
    heap = min(max(_memory() * 2 // 5, 1 << 30), 2 << 30 if is_small(input_bytes) else _LARGEST_HEAP)
    tuned, first_megabytes = (_SMALL, 512) if is_small(input_bytes) else (_LARGE, 1024)
    if megabytes := re.fullmatch(r"(\d+)(mb?)?", asked_heap or "", re.IGNORECASE):
        first_megabytes = min(first_megabytes, int(megabytes[1]))  # Java refuses to start above the heap's limit.
    return {
        **_ALWAYS,
        **tuned,
        _JAVA_OPTIONS: f"{tuned[_JAVA_OPTIONS]} -Xms{first_megabytes}m",
        "spark.master": f"local[{cores},2]",  # A task gets a second try, as it would on a cluster.
        "spark.driver.memory": f"{heap >> 20}m",
        "spark.sql.shuffle.partitions": str(partitions),
    }


def input_size(settings: Settings) -> int | None:
    """Roughly the bytes that the sources would take as text, or None unless all are local files."""
    total = 0
    for path in {source.path for source in _sources(settings)}:
        if path is None or is_uri(path):
            return None
        for match in map(Path, [path] if os.path.exists(path) else glob.glob(path)):
            for file in filter(Path.is_file, match.rglob("*") if match.is_dir() else [match]):
                total += file.stat().st_size * (1 if file.suffix.lower() in _TEXT else _COMPRESSION)
    return total or None


def _sources(section: Section) -> Iterator[Source]:
    for _, part in section:
        if isinstance(part, Source):
            yield part
        elif isinstance(part, Section):
            yield from _sources(part)


def _cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with suppress(OSError, ValueError):  # A container's quota, or "max".
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        cores = min(cores, -(-quota // period))
    return cores


def _memory() -> int:
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else 8 << 30
    for limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            memory = min(memory, int(Path(limit).read_text()))
    return memory
