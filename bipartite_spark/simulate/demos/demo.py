"""What a written demo tells the command that runs it."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Demo:
    """Example logs on disk, and the effects that were put into them."""

    config: Path
    truth: dict[tuple[str, str], float]
    """The true value of each (metric, effect)."""
    story: str
