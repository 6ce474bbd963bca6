"""Turns the rows of `bipartite_spark.checks` into the passes that `stats.analysis` runs beside the estimators."""

from __future__ import annotations

from importlib import import_module

from bipartite_spark.checks import TABLE
from bipartite_spark.stats.engine.passes import Dataset, MultiPass, delayed
from bipartite_spark.stats.gps.exposure_models import Models
from bipartite_spark.stats.options import Options
from bipartite_spark.stats.results import ResultRows


def check_passes(
    data: Dataset, options: Options | None = None, models: Models | None = None
) -> list[MultiPass[ResultRows]]:
    """Build the passes of every check that applies. No data is read until they are executed.

    Args:
        data: The units to check.
        options: What is being estimated. Leave it out for the checks of `bipartite check`, which estimates nothing.
        models: The exposure models of all units, if any were fitted.

    Returns:
        One `MultiPass` for each computation, in the order of the table, to hand to `sharing_scans`.
    """
    arguments: dict[str, object] = {"layout": data.layout, "options": options, "models": models}
    arguments |= {"ids": data.ids, "diversion_ids": data.diversion_ids}
    is_estimating = options is not None
    passes = []
    for row in TABLE:
        computation = row.computation
        if computation is None or not (is_estimating or computation.in_check_command):
            continue
        if computation.applies(data.layout, options):
            module, name = computation.function.split(":")
            function = getattr(import_module(f"bipartite_spark.stats.checks.{module}"), name)
            multi_pass = function(*(arguments[argument] for argument in computation.takes))
            passes.append(delayed(multi_pass) if is_estimating and computation.crosses_graph else multi_pass)
    return passes
