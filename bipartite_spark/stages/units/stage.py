"""The `units` stage: one row for each outcome unit that counts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from bipartite_spark.settings import Settings
from bipartite_spark.sources.validation import ValidationRule, Validator
from bipartite_spark.spark.operations import any_of
from bipartite_spark.stages.columns import named_map
from bipartite_spark.stages.inputs import InputMetadata, Inputs, Materialize
from bipartite_spark.stages.units.exposure import edge_sums, unit_keys
from bipartite_spark.stages.units.strata import with_quantiles
from bipartite_spark.stages.units.unit_counts import count_units
from bipartite_spark.stats.engine.layout import Layout
from bipartite_spark.tables import COLUMNS, MISSING_SEGMENT


@dataclass(frozen=True)
class UnitTable:
    rows: DataFrame
    layout: Layout


def build_units(inputs: Inputs, settings: Settings, keep: Materialize, gate: Validator) -> UnitTable:
    rows = keep("units", unit_rows(inputs, settings, gate))
    layout = count_units(rows, inputs, settings)
    finished, layout = with_quantiles(rows, layout, settings)
    return UnitTable(rows if finished is rows else keep("units", finished), layout)


def _lacks_a_value(settings: Settings) -> Column:
    if settings.aggregates:
        return F.lit(False)
    return any_of([value.isNull() for value in _values("metrics", settings.unit_metrics)])


def _values(column: str, names: Sequence[str]) -> list[Column]:
    """A map's values by position. Finding each by name would take time that grows with the square of their number."""
    return [F.get(F.map_values(column), position) for position in range(len(names))]


def _rules(facts: InputMetadata, settings: Settings) -> list[ValidationRule]:
    rules, unit = [], F.col("outcome_unit")
    if settings.outcomes and settings.outcomes.missing == "refuse" and not settings.aggregates:
        remedy = "If no value means none, set outcomes.missing: zero; to leave such units out, drop."
        problem = "outcome units have an empty value, or edges and no row"
        rules += [
            ValidationRule(f"outcomes.metrics, column {name!r}", problem, remedy, value.isNull(), unit)
            for name, value in zip(settings.unit_metrics, _values("metrics", settings.unit_metrics), strict=True)
        ]
    if facts.covariates or facts.categories:
        names = ", ".join(map(repr, facts.covariates + facts.categories))
        remedy = "Give every unit's covariates in `population`."
        problem = "outcome units have edges and no covariates"
        rules.append(
            ValidationRule(f"outcomes.covariates, columns {names}", problem, remedy, F.col("measured").isNull(), unit)
        )
    return rules


def unit_rows(inputs: Inputs, settings: Settings, gate: Validator) -> DataFrame:
    """The plan of the table, before strata and caps."""
    facts, rows = inputs.facts, inputs.outcomes.withColumn("measured", F.lit(True))
    if settings.has_graph:
        how = "left" if settings.population else "full"
        rows = rows.drop("exposure").join(edge_sums(inputs, settings, gate), unit_keys(settings), how)
    if settings.outcomes and settings.outcomes.missing == "drop":
        rows = rows.where(~_lacks_a_value(settings))
    rows = gate.check(rows, _rules(facts, settings))
    present = set(rows.columns)

    def total(name: str) -> Column:
        return F.coalesce(name, F.lit(0)) if name in present else F.lit(0)

    def by_arm(prefix: str) -> Column:
        return named_map(facts.arms, (total(f"{prefix}_{arm}") for arm in range(len(facts.arms))))

    def filled(column: str, names: tuple[str, ...]) -> Column:
        values = _values(column, names)
        has_gaps = any_of([value.isNull() for value in (F.col(column), *values)])
        return F.when(has_gaps, named_map(names, (F.coalesce(v, F.lit(0.0)) for v in values))).otherwise(F.col(column))

    observed = "realized" if settings.realized_edges else "planned"
    exposure = sum((total(f"{observed}_{arm}") for arm in range(max(len(facts.arms), 1))), F.lit(0.0))
    metrics, confounders = settings.unit_metrics, settings.confounders
    unknown_segments = named_map(facts.segments, [F.lit(MISSING_SEGMENT)] * len(facts.segments), "string")
    columns = {
        "exposure": exposure if settings.has_graph else F.col("exposure"),
        "exposure_stratum": F.lit(None),
        "metrics": filled("metrics", metrics),
        "earlier": filled("earlier", metrics if settings.outcomes and settings.outcomes.before else ()),
        "covariates": F.coalesce("covariates", named_map((), ())),
        "categories": F.coalesce("categories", named_map((), (), "string")),
        "segments": F.coalesce("segments", unknown_segments),
        "confounders": named_map(confounders, (total(f"confounder_{i}") for i in range(len(confounders)))),
        "confounder_strata": named_map((), (), "int"),
        "measured": F.col("measured").isNotNull(),
        "arm_exposure": by_arm(observed),
        "planned_exposure": by_arm("planned"),
        "expected_exposure": by_arm("expected"),
        "own_variation": by_arm("variation"),
        **{name: total(name) for name in ("strength", "degree", "squared_strength")},
        **{
            name: total(name if settings.realized_edges else "strength")
            for name in ("realized_strength", "covered_strength")
        },
    }
    for name, kind in COLUMNS["units"].items():
        if kind.startswith("array"):
            empty = F.array().cast(kind)
            columns[name] = F.coalesce(name, empty) if name in present else empty
    return rows.select(
        *(columns.get(name, F.col(name)).cast(kind).alias(name) for name, kind in COLUMNS["units"].items())
    )
