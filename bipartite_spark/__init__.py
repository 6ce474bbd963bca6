"""Effects for experiments that treat one side of a marketplace and measure the other.

The names here are the package's public surface. `run` analyses an experiment, `load` reads a stored result, and
`check`, `plan` and `assign` come before a test. Each is imported when first used, so that `--help` is quick and Spark's
workers import only what their task needs.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bipartite_spark.errors import BipartiteError, Fault, InputError
from bipartite_spark.version import __version__

if TYPE_CHECKING:
    from bipartite_spark.pipeline.api import build_edges, build_units, estimate, fit_gps, load, run
    from bipartite_spark.pipeline.planning import assign, plan
    from bipartite_spark.pipeline.preflight import CheckResult, check
    from bipartite_spark.pipeline.stages import PartialRun
    from bipartite_spark.planning.result import PlanResult
    from bipartite_spark.report.figures.plots import NothingToPlot, Plots
    from bipartite_spark.result import Result
    from bipartite_spark.settings.model import CatalogOutput, Settings
    from bipartite_spark.simulate.demos import Demo, write_demo
    from bipartite_spark.simulate.reviews import write_reviews
    from bipartite_spark.simulate.studies import run_study

__all__ = [
    "BipartiteError",
    "CatalogOutput",
    "CheckResult",
    "Demo",
    "Fault",
    "InputError",
    "NothingToPlot",
    "PartialRun",
    "PlanResult",
    "Plots",
    "Result",
    "Settings",
    "__version__",
    "assign",
    "build_edges",
    "build_units",
    "check",
    "estimate",
    "fit_gps",
    "load",
    "plan",
    "run",
    "run_study",
    "write_demo",
    "write_reviews",
]

_WITHOUT_ENGINE = {
    "report.figures.plots": ("NothingToPlot", "Plots"),
    "settings.model": ("CatalogOutput", "Settings"),
    "simulate.demos": ("Demo", "write_demo"),
    "simulate.reviews": ("write_reviews",),
}
_WITH_ENGINE = {
    "pipeline.api": ("build_edges", "build_units", "estimate", "fit_gps", "load", "run"),
    "pipeline.planning": ("assign", "plan"),
    "pipeline.preflight": ("CheckResult", "check"),
    "pipeline.stages": ("PartialRun",),
    "planning.result": ("PlanResult",),
    "result": ("Result",),
    "simulate.studies": ("run_study",),
}


def __getattr__(name: str) -> Any:
    for module, names in (_WITHOUT_ENGINE | _WITH_ENGINE).items():
        if name in names:
            if module in _WITH_ENGINE:
                import_module(f"{__name__}.spark.engine_choice").require_pyspark()
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
