"""The entry of the `units` stage, which makes one row for each outcome unit that counts.

`pipeline` calls `build_units` with the `Inputs` of the `edges` stage, and hands the `UnitTable` to `Estimation`.
"""

from __future__ import annotations

from collections.abc import Sequence

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from bipartite_spark.settings import Settings
from bipartite_spark.sources.validation import ValidationRule, Validator
from bipartite_spark.spark.operations import any_of
from bipartite_spark.stages.blocks import SourceBlocks
from bipartite_spark.stages.columns import named_map
from bipartite_spark.stages.inputs import InputMetadata, Inputs, Materialize, UnitTable
from bipartite_spark.stages.units.exposure import edge_sums
from bipartite_spark.stages.units.spec import UnitSpec
from bipartite_spark.stages.units.strata import with_quantiles
from bipartite_spark.stages.units.unit_counts import count_units
from bipartite_spark.tables import COLUMNS, MISSING_SEGMENT


def build_units(inputs: Inputs, settings: Settings, materialize: Materialize, validator: Validator) -> UnitTable:
    """Build, store and check the table `units`.

    Args:
        inputs: What the `edges` stage made.
        settings: The analysis.
        materialize: Stores the table, and stores it again if strata or caps are added.
        validator: Enforces the rules on the rows, or counts the rows that break them.

    Returns:
        The stored rows and their layout.

    Raises:
        InputError: If no unit is left, no id matches, or a limit is passed.
    """
    rows = materialize("units", unit_rows(inputs, settings, validator))
    layout = count_units(rows, inputs, UnitSpec.of(settings), SourceBlocks.of(settings))
    levels = {name: metric.winsorize for name, metric in settings.aggregates.items() if metric.winsorize}
    finished, layout = with_quantiles(rows, layout, levels, in_memory=layout.rows <= settings.collect_limit)
    return UnitTable(rows if finished is rows else materialize("units", finished), layout)


def _lacks_a_value(spec: UnitSpec) -> Column:
    if spec.from_events:
        return F.lit(False)
    return any_of([value.isNull() for value in _values("metrics", spec.metrics)])


def _values(column: str, names: Sequence[str]) -> list[Column]:
    """A map's values by position. Finding each by name would take time that grows with the square of their number."""
    return [F.get(F.map_values(column), position) for position in range(len(names))]


def _rules(metadata: InputMetadata, spec: UnitSpec) -> list[ValidationRule]:
    rules, unit = [], F.col("outcome_unit")
    if spec.missing == "refuse" and not spec.from_events:
        remedy = "If no value means none, set outcomes.missing: zero; to leave such units out, drop."
        problem = "outcome units have an empty value, or edges and no row"
        rules += [
            ValidationRule(f"outcomes.metrics, column {name!r}", problem, remedy, value.isNull(), unit)
            for name, value in zip(spec.metrics, _values("metrics", spec.metrics), strict=True)
        ]
    if metadata.covariates or metadata.categories:
        names = ", ".join(map(repr, metadata.covariates + metadata.categories))
        remedy = "Give every unit's covariates in `population`."
        problem = "outcome units have edges and no covariates"
        rules.append(
            ValidationRule(f"outcomes.covariates, columns {names}", problem, remedy, F.col("measured").isNull(), unit)
        )
    return rules


def unit_rows(inputs: Inputs, settings: Settings, validator: Validator) -> DataFrame:
    """The rows of `units` before strata and caps, not yet computed. The arguments are those of `build_units`."""
    spec, rows = UnitSpec.of(settings), inputs.outcomes.withColumn("measured", F.lit(True))
    if spec.has_graph:
        sums = edge_sums(inputs, spec, settings.assignment, validator)
        rows = rows.drop("exposure").join(sums, spec.keys, "left" if spec.has_population else "full")
    if spec.missing == "drop":
        rows = rows.where(~_lacks_a_value(spec))
    return _in_schema(validator.check(rows, _rules(inputs.metadata, spec)), inputs.metadata, spec)


def _in_schema(rows: DataFrame, metadata: InputMetadata, spec: UnitSpec) -> DataFrame:
    """The joined rows in the schema of `units`. What a unit lacks, for want of edges or outcomes, is zero or empty."""
    present = set(rows.columns)

    def total(name: str) -> Column:
        return F.coalesce(name, F.lit(0)) if name in present else F.lit(0)

    def by_arm(prefix: str) -> Column:
        return named_map(metadata.arms, (total(f"{prefix}_{arm}") for arm in range(len(metadata.arms))))

    def filled(column: str, names: tuple[str, ...]) -> Column:
        values = _values(column, names)
        has_gaps = any_of([value.isNull() for value in (F.col(column), *values)])
        return F.when(has_gaps, named_map(names, (F.coalesce(v, F.lit(0.0)) for v in values))).otherwise(F.col(column))

    observed = "realized" if spec.has_realized else "planned"
    exposure = sum((total(f"{observed}_{arm}") for arm in range(max(len(metadata.arms), 1))), F.lit(0.0))
    metrics, confounders = spec.metrics, spec.confounders
    unknown_segments = named_map(metadata.segments, [F.lit(MISSING_SEGMENT)] * len(metadata.segments), "string")
    columns = {
        "exposure": exposure if spec.has_graph else F.col("exposure"),
        "exposure_stratum": F.lit(None),
        "metrics": filled("metrics", metrics),
        "earlier": filled("earlier", metrics if spec.has_earlier else ()),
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
            name: total(name if spec.has_realized else "strength") for name in ("realized_strength", "covered_strength")
        },
    }
    for name, kind in COLUMNS["units"].items():
        if kind.startswith("array"):
            empty = F.array().cast(kind)
            columns[name] = F.coalesce(name, empty) if name in present else empty
    return rows.select(
        *(
            columns.get(name, F.col(name) if name in present else F.lit(None)).cast(kind).alias(name)
            for name, kind in COLUMNS["units"].items()
        )
    )
