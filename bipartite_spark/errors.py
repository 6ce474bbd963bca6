"""The exceptions that users see."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass


class BipartiteError(Exception):
    """The root of every error that the package raises on purpose. Its message is written for the user."""


@dataclass(frozen=True)
class Fault:
    """One thing that is wrong with the settings or the data."""

    where: str
    """The setting, and the column if there is one."""
    problem: str
    remedy: str = ""
    count: int | None = None
    example: str | None = None

    def __str__(self) -> str:
        evidence = [] if self.count is None else [f"{self.count:,} found"]
        if self.example is not None:
            evidence.append(f"for example {self.example[:200]!r}")
        detail = f" ({', '.join(evidence)})" if evidence else ""
        return f"{self.where}: {self.problem}{detail}. {self.remedy}".rstrip()


class InputError(BipartiteError):
    """Bad settings or data, with every fault that was found. The command exits with 2."""

    def __init__(self, faults: Fault | Iterable[Fault]) -> None:
        self.faults = (faults,) if isinstance(faults, Fault) else tuple(dict.fromkeys(faults))
        super().__init__(self.faults)

    def __str__(self) -> str:
        if len(self.faults) == 1:
            return str(self.faults[0])
        return f"{len(self.faults)} faults:\n" + "\n".join(f"  - {fault}" for fault in self.faults)
