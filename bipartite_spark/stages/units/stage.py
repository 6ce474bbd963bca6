"""The entry of the `units` stage, which makes one row for each outcome unit that counts.

`pipeline` calls `build_units` with the `Inputs` of the `edges` stage, and hands the `UnitTable` to `Estimation`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from bipartite_spark.settings import Settings
from bipartite_spark.sources.validation import ValidationRule, Validator
from bipartite_spark.spark.operations import any_of
from bipartite_spark.stages.blocks import SourceBlocks
from bipartite_spark.stages.columns import named_map
from bipartite_spark.stages.inputs import CheckRow, InputMetadata, Inputs, Materialize, UnitTable
from bipartite_spark.stages.units.diversion_segments import find_diversion_segments
from bipartite_spark.stages.units.exposure import edge_sums
from bipartite_spark.stages.units.spec import UnitSpec
from bipartite_spark.stages.units.strata import with_quantiles
from bipartite_spark.stages.units.unit_counts import count_units
from bipartite_spark.tables import COLUMNS, MISSING_SEGMENT

_OF_THE_WHOLE_UNIT = ("covariates", "categories", "segments", "unit_weight", "is_described")
"""The columns of the outcomes that are the same in all of an outcome unit's markets."""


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
        InputError: If no unit is left, no id matches, a limit is passed, or too much would be set aside.
    """
    spec, assignment, dominant = UnitSpec.of(settings, inputs.metadata), settings.assignment, None
    checks: list[CheckRow] = []
    if settings.dominant_units == "set_aside":
        # Imported late, since it loads the mathematics, for which a fault in the sources should not wait.
        from bipartite_spark.stages.units.dominant_units import find_dominant_units

        dominant = find_dominant_units(inputs, spec, assignment)
        inputs, spec = dominant.without_outcome_units(inputs), replace(spec, set_aside=dominant.ids("diversion"))
        checks.append(dominant.check(assignment))
    if inputs.metadata.diversion_segments:
        segments, notes = find_diversion_segments(inputs, spec, assignment)
        spec, checks = replace(spec, diversion_segments=segments), checks + notes
    rows = materialize("units", unit_rows(inputs, settings, validator, spec))
    layout = count_units(rows, inputs, spec, SourceBlocks.of(settings))
    set_aside = {"set_aside": dominant.units, "set_aside_share": dominant.share} if dominant else {}
    layout = layout.model_copy(update={"checks": (*layout.checks, *checks), **set_aside})
    levels = {name: metric.winsorize for name, metric in settings.aggregates.items() if metric.winsorize}
    finished, layout = with_quantiles(rows, layout, levels, in_memory=layout.rows <= settings.collect_limit)
    return UnitTable(rows if finished is rows else materialize("units", finished), layout)


def _values(column: str, names: Sequence[str]) -> list[Column]:
    """A map's values by position. Finding each by name would take time that grows with the square of their number."""
    return [F.get(F.map_values(column), position) for position in range(len(names))]


def _lacking(spec: UnitSpec) -> dict[str, Column]:
    """For each metric, whether a row has no value of it."""
    return {name: value.isNull() for name, value in zip(spec.metrics, _values("metrics", spec.metrics), strict=True)}


def _rules(metadata: InputMetadata, spec: UnitSpec) -> list[ValidationRule]:
    rules, unit, is_unknown = [], F.col("outcome_unit"), F.col("is_described").isNull()
    lacking = _lacking(spec) if spec.required else {}
    for name, block in spec.required.items():
        remedy = f"If no value means none, set {block}.missing: zero; to leave such units out, drop."
        problem = "outcome units have an empty value, or edges and no row"
        rules.append(ValidationRule(f"{block}.metrics, column {name!r}", problem, remedy, lacking[name], unit))
    if metadata.covariates or metadata.categories:
        names = ", ".join(map(repr, metadata.covariates + metadata.categories))
        remedy = "Give every unit's covariates in `population`."
        problem = "outcome units have edges and no covariates"
        rules.append(ValidationRule(f"outcomes.covariates, columns {names}", problem, remedy, is_unknown, unit))
    if spec.has_weights:
        problem, remedy = "outcome units have edges and no weight", "Give every unit's weight in `population.weight`."
        rules.append(ValidationRule("outcomes.weight", problem, remedy, is_unknown, unit))
    return rules


def unit_rows(inputs: Inputs, settings: Settings, validator: Validator, spec: UnitSpec | None = None) -> DataFrame:
    """The rows of `units` before strata and caps, not yet computed.

    The arguments are those of `build_units`. Without a `spec`, no diversion unit is set aside or put in a segment.
    """
    spec = spec or UnitSpec.of(settings, inputs.metadata)
    rows = inputs.outcomes.withColumns({"measured": F.lit(True), "is_described": F.lit(True)})
    if spec.has_graph:
        rows = rows.drop("exposure")
        sums = edge_sums(inputs, spec, settings.assignment, validator, None if spec.has_markets else rows)
        rows = _by_market(rows, sums, inputs.metadata, spec) if spec.has_markets else sums
    if spec.dropping:
        lacking = _lacking(spec)
        rows = rows.where(~any_of([lacking[name] for name in spec.dropping]))
    return _in_schema(validator.check(rows, _rules(inputs.metadata, spec)), inputs.metadata, spec)


def _by_market(outcomes: DataFrame, sums: DataFrame, metadata: InputMetadata, spec: UnitSpec) -> DataFrame:
    """A row for each unit and market with outcomes or edges, and one without a market for a unit with neither."""
    in_markets = outcomes.where(F.col("market").isNotNull())
    if not (spec.has_population or spec.has_weights or metadata.covariates or metadata.categories or metadata.segments):
        return in_markets.join(sums, spec.keys, "full")
    pairs = in_markets.drop(*_OF_THE_WHOLE_UNIT).join(sums, spec.keys, "full")
    number = F.row_number().over(Window.partitionBy("outcome_unit").orderBy("market"))
    units = outcomes.select("outcome_unit", *_OF_THE_WHOLE_UNIT, number.alias("number"))
    units = units.where(F.col("number") == 1).drop("number")
    return units.join(pairs, "outcome_unit", "left" if spec.has_population else "right")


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

    def or_zeros(column: str, size: int) -> Column:
        return F.coalesce(column, F.array_repeat(F.lit(0.0), size))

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
    if spec.has_markets:
        # A unit of the population that is in no market has outcomes all the same: they are zero.
        columns["measured"] |= F.col("market").isNull()
    if spec.set_aside:
        weights = [total(f"aside_{i}") for i in range(len(spec.set_aside))]
        values = [*_values("covariates", metadata.covariates), *weights]
        columns["covariates"] = named_map(spec.covariates(metadata), values)
    if spec.earlier_windows:
        columns["earlier_windows"] = or_zeros("earlier_windows", len(metrics) * spec.earlier_windows)
    if metadata.timeline_metrics:
        columns["timeline"] = or_zeros("timeline", len(metadata.timeline_metrics) * (len(metadata.timeline) - 1))
    columns |= {name: total(name) for name in ("exposure_variance", "adopted_exposure") if name in present}
    if positions := range(len(spec.diversion_segments)):
        for name in ("segment_strength", "segment_exposure", "segment_realized_strength"):
            summed = name if f"{name}_0" in present else "segment_strength"
            columns[name] = F.array(*(total(f"{summed}_{position}") for position in positions))
    for name, kind in COLUMNS["units"].items():
        if kind.startswith("array") and name not in columns:
            empty = F.array().cast(kind)
            columns[name] = F.coalesce(name, empty) if name in present else empty
    return rows.select(
        *(
            columns.get(name, F.col(name) if name in present else F.lit(None)).cast(kind).alias(name)
            for name, kind in COLUMNS["units"].items()
        )
    )
