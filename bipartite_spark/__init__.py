"""Effects for experiments that treat one side of a marketplace and measure the other."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bipartite_spark.errors import BipartiteError, InputError
from bipartite_spark.version import __version__

if TYPE_CHECKING:
    from bipartite_spark.pipeline.api import build_edges, build_units, estimate, fit_gps, load, run
    from bipartite_spark.pipeline.planning import assign, plan
    from bipartite_spark.result import Result
    from bipartite_spark.settings import Settings

__all__ = [
    "BipartiteError",
    "InputError",
    "Result",
    "Settings",
    "__version__",
    "assign",
    "build_edges",
    "build_units",
    "estimate",
    "fit_gps",
    "load",
    "plan",
    "run",
]

# Imported when first used, so that `--help` is quick and Spark's workers import only what their task needs.
_HOMES = {"Result": "result", "Settings": "settings", "assign": "pipeline.planning", "plan": "pipeline.planning"}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name != "Settings":
        import_module(f"{__name__}.spark.engine_choice").require_pyspark()
    return getattr(import_module(f"{__name__}.{_HOMES.get(name, 'pipeline.api')}"), name)


def __dir__() -> list[str]:
    return __all__
