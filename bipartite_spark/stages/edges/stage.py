"""The `edges` stage, the only one that reads the sources."""

from __future__ import annotations

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor, wait

from pyspark.sql import DataFrame, SparkSession

from bipartite_spark.errors import Fault, InputError
from bipartite_spark.settings import Settings
from bipartite_spark.settings.inputs import Assignment, Edges, Outcomes, Population, Source
from bipartite_spark.sources.reading import read_source
from bipartite_spark.sources.table import SourceTable
from bipartite_spark.sources.validation import Validator
from bipartite_spark.stages.edges.arms import control_arm
from bipartite_spark.stages.edges.assignment import arms_come_from_rows, diversion_table, select_assignment
from bipartite_spark.stages.edges.attributes import Attribute, read_attributes
from bipartite_spark.stages.edges.calendars import with_days
from bipartite_spark.stages.edges.column_names import may_be_named, number_columns
from bipartite_spark.stages.edges.graph import GRAPHS, edge_table, select_edges
from bipartite_spark.stages.edges.input_counts import check_input_counts
from bipartite_spark.stages.edges.metrics import with_totals
from bipartite_spark.stages.edges.outcomes import (
    is_reread,
    outcome_spans,
    outcome_table,
    select_outcomes,
    select_population,
)
from bipartite_spark.stages.edges.selection import SelectionBuilder, SourceSelection, failing_sql_as_fault, place
from bipartite_spark.stages.edges.shared_scan import scan
from bipartite_spark.stages.edges.windows import same_source, sections, timing_checks
from bipartite_spark.stages.inputs import CheckRow, InputMetadata, Inputs, Materialize
from bipartite_spark.storage.frames import no_rows

_TABLES = ("edges", "diversion_units", "outcomes")


def read_inputs(settings: Settings, spark: SparkSession, keep: Materialize, gate: Validator) -> Inputs:
    """Read every source once, and keep the tables `edges`, `diversion_units` and `outcomes`."""
    if settings.amazon is not None:
        from bipartite_spark.stages.amazon.stage import read_amazon

        return read_amazon(settings, spark, keep, gate)
    uses, attributes = _describe(settings, spark)
    with failing_sql_as_fault([condition for use in uses for condition in use.conditions]):
        return _read_sections(settings, spark, keep, gate, uses, attributes)


def _read_sections(
    settings: Settings,
    spark: SparkSession,
    keep: Materialize,
    gate: Validator,
    uses: list[SourceSelection],
    attributes: dict[str, list[Attribute]],
) -> Inputs:
    assignment, outcomes = settings.assignment, settings.outcomes
    direct = assignment is not None and outcomes is not None and outcomes.diversion_unit is not None
    reread = {
        "assignment": assignment is not None and arms_come_from_rows(assignment),
        "outcomes": outcomes is not None and is_reread(settings, outcomes),
        "population": direct,
    }
    rows = scan(uses, [name for name, again in reread.items() if again], keep, gate)

    tables, control = {}, None
    treated: list[str] = []
    if settings.edges is not None:
        # A use with `days` has passed through `events`, which merges its rows.
        tables["edges"] = edge_table(rows, settings, all(use.days for use in uses if use.name in GRAPHS))
    if outcomes is not None:
        tables["outcomes"] = outcome_table(rows, outcomes, settings, attributes, gate)
    if assignment is not None:
        tables["diversion_units"], treated = diversion_table(rows["assignment"], assignment, gate)
        control = control_arm(assignment) if settings.is_experiment else None
    if direct:
        counted = rows["outcomes"]
        if settings.population is not None:
            counted = counted.join(rows["population"], "outcome_unit", "left_semi")
        tables["diversion_units"] = with_totals(tables["diversion_units"], counted, settings)
    kept = _keep_all({name: tables[name] if name in tables else no_rows(spark, name) for name in _TABLES}, keep)

    census = check_input_counts(kept, rows, [] if control is None else [control, *treated], settings)
    everything = [each for own in attributes.values() for each in own]
    names = {
        kind: tuple(each.column for each in everything if each.kind == kind)
        for kind in ("covariates", "categories", "segments")
    }
    facts = InputMetadata(
        control=control,
        arms=tuple(treated),
        covariates=names["covariates"],
        categories=names["categories"],
        segments=names["segments"],
        input_versions={use.name: use.table.version for use in uses if use.name in sections(settings)},
        checks=(*timing_checks(settings), *_segment_checks(settings), *census),
    )
    return Inputs(kept["edges"], kept["diversion_units"], kept["outcomes"], facts)


def _describe(settings: Settings, spark: SparkSession) -> tuple[list[SourceSelection], dict[str, list[Attribute]]]:
    """What is taken from each source. No row is read, and all that is wrong so far is raised together."""
    faults: list[Fault] = []
    opened: list[tuple[Source, SourceTable]] = []
    uses, attributes = [], {}
    for name, section in sections(settings).items():
        table = next((table for source, table in opened if same_source(source, section.source)), None)
        if table is None:
            sharing = [other for other in sections(settings).values() if same_source(other.source, section.source)]
            try:
                table = read_source(spark, section.source, f"{name}.source", may_be_named(sharing))
            except InputError as error:
                faults += error.faults
                continue
            table.share_decimal_mark(number_columns(sharing))
            opened.append((section.source, table))
        reader = SelectionBuilder(name, section, table, settings.as_of, faults)
        if isinstance(section, Edges):
            uses.append(select_edges(reader, section))
        elif isinstance(section, Assignment):
            uses.append(select_assignment(reader, section))
        elif isinstance(section, Outcomes):
            spans = outcome_spans(reader, section)
            attributes[name] = read_attributes(reader, section)
            uses.append(select_outcomes(reader, section, settings, spans, attributes[name]))
        elif isinstance(section, Population):
            attributes[name] = read_attributes(reader, section)
            uses.append(select_population(reader, section, attributes[name]))
        uses += with_days(uses.pop(), reader, settings)
    for setting in ("covariates", "segments"):
        twice = set(getattr(settings.outcomes, setting, ())) & set(getattr(settings.population, setting, ()))
        problem = f"is also in outcomes.{setting}"
        faults += [
            Fault(place(f"population.{setting}", name), problem, "Remove one of the two.") for name in sorted(twice)
        ]
    if faults:
        raise InputError(faults)
    return uses, attributes


def _keep_all(tables: Mapping[str, DataFrame], keep: Materialize) -> dict[str, DataFrame]:
    """Keep the tables at once: on small inputs a write mostly waits on planning and on the commit."""
    pool = ThreadPoolExecutor(len(tables))
    writes = {name: pool.submit(keep, name, frame) for name, frame in tables.items()}
    pool.shutdown(wait=False)
    # A failure is raised only when no write is under way, but Ctrl-C does not wait.
    wait(writes.values())
    return {name: write.result() for name, write in writes.items()}


def _segment_checks(settings: Settings) -> list[CheckRow]:
    if not (settings.aggregates and settings.outcomes and settings.outcomes.segments):
        return []
    message = (
        "Segments are read from the events, so a unit without events is in none of them. If treatment changes who "
        "has events, the segments' effects are biased. Take the segments from `population`."
    )
    return [{"check": "segments_from_events", "verdict": "warn", "message": message}]
