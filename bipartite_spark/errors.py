"""The exceptions that users see.

Any layer may raise them. The command line prints the message and picks the exit code, and Python callers catch them.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass


class BipartiteError(Exception):
    """The root of every error that the package raises on purpose. Its message is written for the user.

    Example:
        ```python
        try:
            result = bp.run("badge.yaml")
        except bp.BipartiteError as error:
            print(error)
        ```
    """


@dataclass(frozen=True)
class Fault:
    """One thing that is wrong with the settings or the data. `str(fault)` is the line that the user reads.

    Attributes:
        where: The dotted name of the setting, and the column if there is one.
        problem: What is wrong there.
        remedy: What to do about it, or empty.
        count: How many rows or units have the fault, where they were counted.
        example: One of the bad values.

    Example:
        ```python
        print(bp.Fault("edges.weight", "has negative values", "Correct them.", count=3, example="-1"))
        ```
    """

    where: str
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
    """Bad settings or data, with every fault that was found. The command exits with 2.

    Args:
        faults: One fault or several. Repeats are dropped.

    Attributes:
        faults (tuple[Fault, ...]): The faults, in the order in which they were found.

    Example:
        ```python
        try:
            bp.run("badge.yaml")
        except bp.InputError as error:
            for fault in error.faults:
                print(fault.where, fault.count, fault.remedy)
        ```
    """

    def __init__(self, faults: Fault | Iterable[Fault]) -> None:
        self.faults = (faults,) if isinstance(faults, Fault) else tuple(dict.fromkeys(faults))
        super().__init__(self.faults)

    def __str__(self) -> str:
        if len(self.faults) == 1:
            return str(self.faults[0])
        return f"{len(self.faults)} faults:\n" + "\n".join(f"  - {fault}" for fault in self.faults)
