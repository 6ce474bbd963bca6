"""Timing a whole process, and watching the memory of its Python parts."""

from __future__ import annotations

import json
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
    started_java: bool


def measure(command: Sequence[object], log: Path, exit_code: int = 0) -> Measured:
    driver = worker = 0
    started_java = False
    with log.open("w") as output:
        start = time.perf_counter()
        process = psutil.Popen(list(map(str, command)), stdout=output, stderr=subprocess.STDOUT)
        while process.poll() is None:
            with suppress(psutil.Error):
                driver = max(driver, process.memory_info().rss)
                for child in process.children(recursive=True):
                    started_java |= child.name() == "java"
                    if "pyspark.worker" in child.cmdline():
                        worker = max(worker, child.memory_info().rss)
            time.sleep(0.02 if time.perf_counter() - start < 2 else 0.25)
        seconds = time.perf_counter() - start
    if process.returncode != exit_code:
        raise SystemExit(f"{command} exited with {process.returncode}:\n{log.read_text()[-3000:]}")
    return Measured(seconds, driver >> 20, worker >> 20, started_java)


def spark_stages(event_logs: Path) -> list[tuple[float, int]]:
    """From Spark's event log: each stage's seconds, and the bytes that it wrote to the shuffle."""
    stages = []
    for file in event_logs.glob("local-*"):
        for line in file.read_text().splitlines():
            if line.startswith('{"Event":"SparkListenerStageCompleted"') and line.endswith("}}"):
                stage = json.loads(line)["Stage Info"]
                counters = {counter["Name"]: counter["Value"] for counter in stage["Accumulables"]}
                seconds = (stage["Completion Time"] - stage["Submission Time"]) / 1000
                stages.append((seconds, int(counters.get("internal.metrics.shuffle.write.bytesWritten", 0))))
    return stages
