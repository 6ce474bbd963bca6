"""The `outcomes` table: one row for each outcome unit and period."""

from __future__ import annotations

from collections.abc import Mapping

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from bipartite_spark.settings import Settings
from bipartite_spark.settings.inputs import Outcomes, Population
from bipartite_spark.sources.validation import ValidationRule, Validator
from bipartite_spark.stages.columns import Conflict, as_map, as_table, distinct_values, one_row_each
from bipartite_spark.stages.edges.attributes import Attribute, texts_and_values
from bipartite_spark.stages.edges.metrics import metric_columns, slots, unit_values
from bipartite_spark.stages.edges.selection import SelectionBuilder, SourceSelection, place
from bipartite_spark.tables import MISSING_SEGMENT

_ONE_ROW = "Keep one row for each unit, or aggregate the rows as events: `metrics: {name: {sum: column}}`."
_TO_POPULATION = "Take it from `population`, with one row for each unit and its value from before treatment."


def outcome_spans(reader: SelectionBuilder, section: Outcomes) -> dict[str, Column]:
    """Which rows make up `metrics` and `earlier`. The reader then wants both kinds."""
    spans = {"metrics": reader.current}
    if section.before is not None:
        spans["earlier"] = reader.during(section.before)
        reader.wanted = reader.current | spans["earlier"]
    return spans


def select_outcomes(
    reader: SelectionBuilder,
    section: Outcomes,
    settings: Settings,
    spans: dict[str, Column],
    attributes: list[Attribute],
) -> SourceSelection:
    keys = {
        "outcome_unit": reader.identifier(section.outcome_unit, "outcome_unit"),
        "period": reader.period(section.period),
    }
    if section.diversion_unit is not None:
        keys["diversion_unit"] = reader.identifier(section.diversion_unit, "diversion_unit")
    texts, values = texts_and_values(attributes)
    if section.exposure is not None:
        exposure = reader.number(section.exposure, "exposure", reader.current, if_empty="Give each unit an exposure.")
        values["exposure"] = F.when(reader.current, exposure)
    metrics = metric_columns(reader, settings, spans)
    if settings.aggregates:
        return reader.use(keys, texts=texts, values=values, amounts=metrics)
    # One digest is compared in place of every metric. The hash skips a null, so NaN, which no source holds, stands in.
    digest = F.xxhash64(*(F.coalesce(value + 0.0, F.lit(float("nan"))) for value in metrics.values()))
    return reader.use(keys, texts=texts, values={**values, **metrics, "digest": digest})


def select_population(reader: SelectionBuilder, section: Population, attributes: list[Attribute]) -> SourceSelection:
    texts, values = texts_and_values(attributes)
    keys = {"outcome_unit": reader.identifier(section.outcome_unit, "outcome_unit")}
    return reader.use(keys, texts=texts, values=values)


def is_reread(settings: Settings, section: Outcomes) -> bool:
    """Whether the tables and counts need the rows of `outcomes` more than once."""
    by_period = bool(settings.aggregates) and section.period is not None
    return by_period or settings.population is not None or section.diversion_unit is not None


def outcome_table(
    rows: Mapping[str, DataFrame],
    section: Outcomes,
    settings: Settings,
    attributes: Mapping[str, list[Attribute]],
    gate: Validator,
) -> DataFrame:
    members = None
    if settings.population is not None:
        remedy = "Keep one row for each unit."
        conflicts = {
            each.slot: Conflict(each.where, "a unit's rows disagree", remedy) for each in attributes["population"]
        }
        members = one_row_each(rows["population"], "outcome_unit", conflicts, [], gate).drop("period")
    measure = _from_events if settings.aggregates else _from_columns
    units = measure(rows["outcomes"], members, section, settings, attributes["outcomes"], gate)

    units = gate.check(units, _gaps(section, settings, attributes["outcomes"]))
    columns: dict[str, Column] = {
        name: F.col(name) for name in ("outcome_unit", "period", "exposure") if name in units.columns
    }
    for span in ("metrics", "earlier"):
        columns[span] = as_map(unit_values(settings, span).items())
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
    settings: Settings,
    attributes: list[Attribute],
    gate: Validator,
) -> DataFrame:
    """Each unit has one row, or several equal ones."""
    places = {each.slot: each.where for each in attributes}
    places["digest"] = "outcomes.metrics"
    if section.exposure is not None:
        places["exposure"] = place("outcomes.exposure", section.exposure)
    conflicts = {slot: Conflict(where, "a unit has rows that differ", _ONE_ROW) for slot, where in places.items()}
    metrics = list(slots(settings, "metrics").values())
    measured = one_row_each(rows, "outcome_unit", conflicts, metrics, gate, F.min, repeats_are_rare=True)
    if members is None:
        return measured
    if section.period is None:
        return members.join(measured, "outcome_unit", "left")
    return _in_every_period(members, rows, section).join(measured, ["outcome_unit", "period"], "left")


def _from_events(
    rows: DataFrame,
    members: DataFrame | None,
    section: Outcomes,
    settings: Settings,
    attributes: list[Attribute],
    gate: Validator,
) -> DataFrame:
    """Each unit has any number of events."""
    current, earlier = (list(slots(settings, span).values()) for span in ("metrics", "earlier"))
    varies = "varies between a unit's events"
    lasting = {each.slot: Conflict(each.where, varies, _TO_POPULATION) for each in attributes}
    exposure = {}
    if section.exposure is not None:
        where = place("outcomes.exposure", section.exposure)
        exposure["exposure"] = Conflict(where, varies, "Give each unit one exposure.")
    if section.period is None:
        units = one_row_each(rows, "outcome_unit", {**lasting, **exposure}, current + earlier, gate)
        return units if members is None else members.join(units, "outcome_unit", "left")

    timeless = rows.withColumn("period", F.lit(None).cast("string"))
    units = one_row_each(timeless, "outcome_unit", lasting, earlier, gate).drop("period")
    if members is not None:
        units = members.join(units, "outcome_unit", "left")
    # A period without events is a zero. Leaving it out would select the rows by their outcome.
    by_period = one_row_each(rows, "outcome_unit", exposure, current, gate)
    return _in_every_period(units, rows, section).join(by_period, ["outcome_unit", "period"], "left")


def _in_every_period(units: DataFrame, rows: DataFrame, section: Outcomes) -> DataFrame:
    where = place("outcomes.period", section.period)
    periods = distinct_values(rows, "period", "periods", where, "Use longer periods, such as days or weeks.")
    return units.withColumn("period", F.explode(F.array(*map(F.lit, periods)).cast("array<string>")))


def _gaps(section: Outcomes, settings: Settings, attributes: list[Attribute]) -> list[ValidationRule]:
    """Rules against the values that a unit lacks because it has no row to take them from."""
    unit, rules = F.col("outcome_unit"), []
    problem = "is unknown for a unit that has no row in `outcomes`"
    if settings.population is not None:
        rules += [
            ValidationRule(each.where, problem, _TO_POPULATION, F.col(each.slot).isNull(), unit)
            for each in attributes
            if each.kind != "segments"
        ]
    if section.exposure is not None:
        where, remedy = place("outcomes.exposure", section.exposure), "Give each unit a row in each period."
        rules.append(ValidationRule(where, problem, remedy, F.col("exposure").isNull(), unit))
    return rules
