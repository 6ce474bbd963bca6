"""The last step of the `units` stage: the columns that need exact quantiles, strata and winsorized metrics."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from bipartite_spark.spark.operations import entry
from bipartite_spark.spark.passes.column_scan import column_scan
from bipartite_spark.stages.columns import named_map
from bipartite_spark.stats.engine.layout import Layout
from bipartite_spark.stats.numerics.quantiles import quantiles, stratum_bounds


def with_quantiles(
    units: DataFrame, layout: Layout, levels: Mapping[str, float], in_memory: bool
) -> tuple[DataFrame, Layout]:
    """Add the strata that the layout asks for, and cap the winsorized metrics.

    Args:
        units: The stored table.
        layout: Its layout.
        levels: For each metric to winsorize, the quantile at which it is capped.
        in_memory: Whether the columns are small enough to collect.

    Returns:
        The units, and their layout with what the caps did. The same objects if there are no strata and no levels.
    """
    changed: dict[str, Column] = {}
    if layout.strata:
        columns = [F.col("exposure"), *(entry("confounders", name) for name in layout.confounders)]
        bounds = stratum_bounds(column_scan(units, columns, in_memory), len(columns), layout.rows, layout.strata)
        exposure, *confounders = map(_stratum, columns, bounds)
        changed |= {
            "exposure_stratum": exposure,
            "confounder_strata": named_map(layout.confounders, confounders, "int"),
        }
    if levels:
        kinds = ["metrics", "earlier"] if layout.has_earlier else ["metrics"]
        capped = [(kind, name) for kind in kinds for name in levels]
        columns = [entry(*column) for column in capped]
        owners = [name for name in layout.metrics for _ in range(layout.earlier_windows)]
        windows = [F.get("earlier_windows", position) for position in range(len(owners))]
        for position, name in enumerate(owners):
            if name in levels:
                capped.append((f"window {position}", name))
                columns.append(windows[position])
        scan = column_scan(units, columns, in_memory)
        caps = dict(zip(capped, quantiles(scan, layout.rows, [levels[name] for _, name in capped]), strict=True))
        own = np.array([caps["metrics", name] for name in levels])
        counts = scan(
            lambda rows: {"below": (rows[:, : len(own)] < own).sum(0), "above": (rows[:, : len(own)] > own).sum(0)}
        )
        for (name, level), cap, below, above in zip(levels.items(), own, counts["below"], counts["above"], strict=True):
            layout = _with_cap(layout, name, level, cap, below, above)
        for kind in kinds:
            # `least` passes over the null that stands for no cap.
            values = (F.least(entry(kind, name), F.lit(caps.get((kind, name)))) for name in layout.metrics)
            changed[kind] = named_map(layout.metrics, values)
        if windows:
            limits = (F.lit(caps.get((f"window {position}", name))) for position, name in enumerate(owners))
            changed["earlier_windows"] = F.array(*map(F.least, windows, limits))
    return (units.withColumns(changed) if changed else units), layout


def _with_cap(layout: Layout, metric: str, level: float, cap: float, below: int, above: int) -> Layout:
    """Record a cap. One that leaves a single value, or nothing above zero, makes the metric and its ratios unusable."""
    if not above:
        return layout
    unusable = dict(layout.unusable_metrics)
    if not below or cap == 0:
        reason = (
            f"`winsorize: {level:g}` caps {metric} at {cap:g}, which erases it: only {above:,} of {layout.rows:,} "
            f"units are above that. Use a quantile well above {1 - above / layout.rows:.6g}, or leave it out."
        )
        unusable |= dict.fromkeys([metric, *layout.ratios_of(metric)], reason)
    return layout.model_copy(update={"caps": layout.caps | {metric: float(cap)}, "unusable_metrics": unusable})


def _stratum(value: Column, bounds: list[float]) -> Column:
    return 1 + F.size(F.filter(F.array(*map(F.lit, bounds)), lambda bound: value > bound))
