"""The `outcomes` table: one row for each outcome unit and period, with its metrics, covariates and segments.

`stage` calls `select_outcomes` and `select_population` before the scan, and `outcome_table` after it. The source holds
either one ready row for each unit, or events that are aggregated here.
"""

from __future__ import annotations

from collections.abc import Mapping

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from bipartite_spark.settings.inputs import Outcomes, Population
from bipartite_spark.sources.validation import ValidationRule, Validator
from bipartite_spark.stages.blocks import holds_events, place
from bipartite_spark.stages.columns import Conflict, as_map, as_table, distinct_values, one_row_each
from bipartite_spark.stages.edges.attributes import Attribute, texts_and_values
from bipartite_spark.stages.edges.metrics import SPANS, merges, metric_columns, unit_values
from bipartite_spark.stages.edges.selection import SelectionBuilder, SourceSelection
from bipartite_spark.tables import MISSING_SEGMENT

_ONE_ROW = "Keep one row for each unit, or aggregate the rows as events: `metrics: {name: {sum: column}}`."
_TO_POPULATION = "Take it from `population`, with one row for each unit and its value from before treatment."


def outcome_spans(builder: SelectionBuilder, section: Outcomes) -> dict[str, Column]:
    """Whether a row belongs to the span "metrics" and, given `before`, to "earlier". The builder then wants both."""
    spans = {"metrics": builder.current}
    if section.before is not None:
        spans["earlier"] = builder.during(section.before)
        builder.wanted = builder.current | spans["earlier"]
    return spans


def select_outcomes(
    builder: SelectionBuilder,
    section: Outcomes,
    spans: dict[str, Column],
    attributes: list[Attribute],
) -> SourceSelection:
    """Select each row's unit and period, its metrics, and any exposure and attributes.

    Args:
        builder: That of the block `outcomes`.
        section: That block.
        spans: What `outcome_spans` returned.
        attributes: The block's covariates and segments.
    """
    keys = {
        "outcome_unit": builder.identifier(section.outcome_unit, "outcome_unit"),
        "period": builder.period(section.period),
    }
    if section.diversion_unit is not None:
        keys["diversion_unit"] = builder.identifier(section.diversion_unit, "diversion_unit")
    texts, values = texts_and_values(attributes)
    if section.exposure is not None:
        exposure = builder.number(section.exposure, "exposure", builder.current, if_empty="Give each unit an exposure.")
        values["exposure"] = F.when(builder.current, exposure)
    metrics = metric_columns(builder, section, spans)
    if holds_events(section):
        return builder.build(keys, texts=texts | metrics.texts, values=values | metrics.values, amounts=metrics.amounts)
    # One digest is compared in place of every metric. The hash skips a null, so NaN, which no source holds, stands in.
    digest = F.xxhash64(*(F.coalesce(value + 0.0, F.lit(float("nan"))) for value in metrics.values.values()))
    return builder.build(keys, texts=texts, values={**values, **metrics.values, "digest": digest})


def select_population(builder: SelectionBuilder, section: Population, attributes: list[Attribute]) -> SourceSelection:
    """Select each row's unit, with its covariates and segments."""
    texts, values = texts_and_values(attributes)
    keys = {"outcome_unit": builder.identifier(section.outcome_unit, "outcome_unit")}
    return builder.build(keys, texts=texts, values=values)


def is_reread(section: Outcomes, has_population: bool) -> bool:
    """Whether the tables and counts need the rows of `outcomes` more than once."""
    by_period = holds_events(section) and section.period is not None
    return by_period or has_population or section.diversion_unit is not None


def outcome_table(
    rows: Mapping[str, DataFrame],
    section: Outcomes,
    attributes: Mapping[str, list[Attribute]],
    validator: Validator,
) -> DataFrame:
    """Build the table `outcomes`. Given a population, it has exactly that population's units.

    Args:
        rows: The scanned rows of "outcomes" and, if there is one, of "population".
        section: The block `outcomes`.
        attributes: The covariates and segments, under the same two names.
        validator: Enforces that a unit's rows agree, and that it lacks no covariate or exposure.
    """
    members = None
    if "population" in rows:
        remedy = "Keep one row for each unit."
        conflicts = {
            each.slot: Conflict(each.where, "a unit's rows disagree", remedy) for each in attributes["population"]
        }
        members = one_row_each(rows["population"], "outcome_unit", conflicts, {}, validator).drop("period")
    measure = _from_events if holds_events(section) else _from_columns
    units = measure(rows["outcomes"], members, section, attributes["outcomes"], validator)

    units = validator.check(units, _gaps(section, attributes["outcomes"], members is not None))
    columns: dict[str, Column] = {
        name: F.col(name) for name in ("outcome_unit", "period", "exposure") if name in units.columns
    }
    for span in SPANS:
        columns[span] = as_map(unit_values(section, span).items())
    everything = [each for own in attributes.values() for each in own]
    for kind in ("covariates", "categories"):
        columns[kind] = as_map((each.column, F.col(each.slot)) for each in everything if each.kind == kind)
    columns["segments"] = as_map(
        (each.column, F.coalesce(each.slot, F.lit(MISSING_SEGMENT))) for each in everything if each.kind == "segments"
    )
    return as_table(units, "outcomes", **columns)


def _from_columns(
    rows: DataFrame,
    members: DataFrame | None,
    section: Outcomes,
    attributes: list[Attribute],
    validator: Validator,
) -> DataFrame:
    """Each unit has one row, or several equal ones."""
    places = {each.slot: each.where for each in attributes}
    places["digest"] = "outcomes.metrics"
    if section.exposure is not None:
        places["exposure"] = place("outcomes.exposure", section.exposure)
    conflicts = {slot: Conflict(where, "a unit has rows that differ", _ONE_ROW) for slot, where in places.items()}
    metrics = merges(section, "metrics")
    measured = one_row_each(rows, "outcome_unit", conflicts, metrics, validator, repeats_are_rare=True)
    if members is None:
        return measured
    if section.period is None:
        return members.join(measured, "outcome_unit", "left")
    return _in_every_period(members, rows, section).join(measured, ["outcome_unit", "period"], "left")


def _from_events(
    rows: DataFrame,
    members: DataFrame | None,
    section: Outcomes,
    attributes: list[Attribute],
    validator: Validator,
) -> DataFrame:
    """Each unit has any number of events."""
    current, earlier = merges(section, "metrics"), merges(section, "earlier")
    varies = "varies between a unit's events"
    lasting = {each.slot: Conflict(each.where, varies, _TO_POPULATION) for each in attributes}
    exposure = {}
    if section.exposure is not None:
        where = place("outcomes.exposure", section.exposure)
        exposure["exposure"] = Conflict(where, varies, "Give each unit one exposure.")
    if section.period is None:
        units = one_row_each(rows, "outcome_unit", {**lasting, **exposure}, current | earlier, validator)
        return units if members is None else members.join(units, "outcome_unit", "left")

    timeless = rows.withColumn("period", F.lit(None).cast("string"))
    units = one_row_each(timeless, "outcome_unit", lasting, earlier, validator).drop("period")
    if members is not None:
        units = members.join(units, "outcome_unit", "left")
    # A period without events is a zero. Leaving it out would select the rows by their outcome.
    by_period = one_row_each(rows, "outcome_unit", exposure, current, validator)
    return _in_every_period(units, rows, section).join(by_period, ["outcome_unit", "period"], "left")


def _in_every_period(units: DataFrame, rows: DataFrame, section: Outcomes) -> DataFrame:
    where = place("outcomes.period", section.period)
    periods = distinct_values(rows, "period", "periods", where, "Use longer periods, such as days or weeks.")
    return units.withColumn("period", F.explode(F.array(*map(F.lit, periods)).cast("array<string>")))


def _gaps(section: Outcomes, attributes: list[Attribute], has_population: bool) -> list[ValidationRule]:
    """Rules against the values that a unit lacks because it has no row to take them from."""
    unit, rules = F.col("outcome_unit"), []
    problem = "is unknown for a unit that has no row in `outcomes`"
    if has_population:
        rules += [
            ValidationRule(each.where, problem, _TO_POPULATION, F.col(each.slot).isNull(), unit)
            for each in attributes
            if each.kind != "segments"
        ]
    if section.exposure is not None:
        where, remedy = place("outcomes.exposure", section.exposure), "Give each unit a row in each period."
        rules.append(ValidationRule(where, problem, remedy, F.col("exposure").isNull(), unit))
    return rules
