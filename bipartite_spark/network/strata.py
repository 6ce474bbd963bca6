"""The columns of `units` that need exact quantiles: strata, and winsorized metrics."""

from __future__ import annotations

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from bipartite_spark.network.frames import entry, named
from bipartite_spark.passes.columns import column_scan
from bipartite_spark.settings import Settings
from bipartite_spark.stats.layout import Layout
from bipartite_spark.stats.quantiles import quantiles, stratum_bounds


def with_quantiles(units: DataFrame, layout: Layout, settings: Settings) -> DataFrame:
    """The same object if the settings ask for neither."""
    in_memory = layout.rows <= settings.collect_limit
    changed: dict[str, Column] = {}
    if layout.strata:
        columns = [F.col("exposure"), *(entry("confounders", name) for name in layout.confounders)]
        bounds = stratum_bounds(column_scan(units, columns, in_memory), len(columns), layout.rows, layout.strata)
        exposure, *confounders = map(_stratum, columns, bounds)
        changed |= {"exposure_stratum": exposure, "confounder_strata": named(layout.confounders, confounders, "int")}
    levels = {name: metric.winsorize for name, metric in settings.aggregates.items() if metric.winsorize}
    if levels:
        kinds = ["metrics", "earlier"] if layout.has_earlier else ["metrics"]
        capped = [(kind, name) for kind in kinds for name in levels]
        scan = column_scan(units, [entry(*column) for column in capped], in_memory)
        caps = dict(zip(capped, quantiles(scan, layout.rows, [levels[name] for _, name in capped]), strict=True))
        for kind in kinds:
            # `least` passes over the null that stands for no cap.
            values = (F.least(entry(kind, name), F.lit(caps.get((kind, name)))) for name in layout.metrics)
            changed[kind] = named(layout.metrics, values)
    return units.withColumns(changed) if changed else units


def _stratum(value: Column, bounds: list[float]) -> Column:
    return 1 + F.size(F.filter(F.array(*map(F.lit, bounds)), lambda bound: value > bound))
