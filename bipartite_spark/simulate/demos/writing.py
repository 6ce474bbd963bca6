"""Writes a demo by its name, for `bipartite demo` and the notebooks.

Only that demo's module is imported, and none of them needs Spark.
"""

from __future__ import annotations

from importlib import import_module
from pathlib import Path

from bipartite_spark.errors import Fault, InputError
from bipartite_spark.simulate.demos.demo import Demo

DEMOS = ("experiment", "shop", "events", "grocer", "reviews", "dynamic")
"""Each is a module beside this one, with a function `write_NAME_demo(folder)`."""


def write_demo(name: str, folder: str | Path) -> Demo:
    """Write a demo's logs and its `config.yaml`. They are the same every time.

    Args:
        name: "experiment" (a metric for each buyer), "shop" (order lines, tickets and a ramp), "events" (orders, with
            the usual A/B test beside the launch), "grocer" (a dense log, measured by markets), "reviews"
            (observational, in Amazon's format) or "dynamic" (a new graph in each period).
        folder: Where to write them. It is made if need be, and files of the same names are replaced.

    Returns:
        The settings file's path, the true effects and the demo's story.

    Raises:
        InputError: If there is no demo of that name. Nothing is then written.

    Example:
        ```python
        from pathlib import Path
        demo = bp.write_demo("experiment", Path("demo"))
        result = bp.run(str(demo.config))
        ```
    """
    if name not in DEMOS:
        raise InputError(Fault("demo", f"there is none called {name!r}", f"Choose one of {', '.join(DEMOS)}."))
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    write = getattr(import_module(f"{__package__}.{name}"), f"write_{name}_demo")
    return write(folder)
