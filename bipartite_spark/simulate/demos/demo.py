"""What a written demo tells the command or notebook that runs it. Each demo's module returns one."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Demo:
    """Example logs on disk, and the effects that were put into them. `write_demo` returns it.

    Attributes:
        config: The settings file, ready for `bipartite_spark.run`.
        truth: The true value of each (metric, effect). Empty where it is not known.
        story: A few sentences on what was simulated, and what to look for.

    Example:
        ```python
        demo = bp.write_demo("experiment", Path("demo"))
        demo.truth["spend", "marginal"]  # 1.0
        ```
    """

    config: Path
    truth: dict[tuple[str, str], float]
    story: str
