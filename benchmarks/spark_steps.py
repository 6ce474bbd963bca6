"""Where a run's time went, from Spark's event log."""

from __future__ import annotations

import json
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Step:
    """What Spark calls a stage."""

    operators: str
    task_seconds: float
    """Added up over its tasks, with the time that they waited for Python."""
    jvm_seconds: float
    shuffled: int
    stored: int

    def __str__(self) -> str:
        times = f"{self.task_seconds:5.0f} s in tasks, {self.jvm_seconds:4.0f} in the JVM"
        return f"{times}; {self.shuffled >> 20:5} MB shuffled, {self.stored >> 20:5} stored; {self.operators}"


def spark_steps(event_logs: Path) -> list[Step]:
    lines = (line for file in event_logs.glob("local-*") for line in file.read_text().splitlines())
    ended = (line for line in lines if line.startswith('{"Event":"SparkListenerStageCompleted"') and line[-2:] == "}}")
    return [_step(json.loads(line)["Stage Info"]) for line in ended]


def _step(stage: dict) -> Step:
    counters = {
        counter["Name"].removeprefix("internal.metrics."): counter["Value"] for counter in stage["Accumulables"]
    }
    parts = sorted(stage["RDD Info"], key=lambda part: part["RDD ID"])
    names = (json.loads(part["Scope"])["name"].strip() for part in parts if "Scope" in part)
    return Step(
        ", ".join(dict.fromkeys(name for name in names if not name.startswith("WholeStageCodegen"))),
        int(counters.get("executorRunTime", 0)) / 1e3,
        int(counters.get("executorCpuTime", 0)) / 1e9,
        int(counters.get("shuffle.write.bytesWritten", 0)),
        int(counters.get("output.bytesWritten", 0)),
    )
