"""The entry of the `edges` stage, the only stage that reads the sources.

`pipeline` calls `read_inputs`, and hands its `Inputs` to the `units` stage.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor, wait

from pyspark.sql import DataFrame, SparkSession

from bipartite_spark.errors import Fault, InputError
from bipartite_spark.settings import Settings
from bipartite_spark.settings.inputs import Assignment, Edges, Outcomes, Population, Source
from bipartite_spark.sources.reading import read_source
from bipartite_spark.sources.table import SourceTable
from bipartite_spark.sources.validation import Validator
from bipartite_spark.stages.blocks import MARKET_SOURCE, MarketList, SourceBlocks, holds_events, place, same_source
from bipartite_spark.stages.columns import union
from bipartite_spark.stages.edges.assignment import assignment_is_reread, read_assignment, select_assignment
from bipartite_spark.stages.edges.attributes import Attribute, read_attributes
from bipartite_spark.stages.edges.calendars import with_days
from bipartite_spark.stages.edges.column_names import may_be_named, number_columns
from bipartite_spark.stages.edges.diversion_totals import with_totals
from bipartite_spark.stages.edges.graph import GRAPHS, edge_table, select_edges
from bipartite_spark.stages.edges.input_counts import check_input_counts
from bipartite_spark.stages.edges.market_source import market_checks, select_markets, with_markets
from bipartite_spark.stages.edges.metric_windows import cut_short_checks, unbegun_metrics
from bipartite_spark.stages.edges.metrics import BlockMetrics
from bipartite_spark.stages.edges.outcomes import is_reread, outcome_table, select_outcomes, select_population
from bipartite_spark.stages.edges.reuse import FindGraph, graph_fingerprint, is_of_graph
from bipartite_spark.stages.edges.selection import SelectionBuilder, SourceSelection, failing_sql_as_fault
from bipartite_spark.stages.edges.shared_scan import scan
from bipartite_spark.stages.edges.window_checks import timing_checks
from bipartite_spark.stages.edges.windows import as_text
from bipartite_spark.stages.inputs import CheckRow, InputMetadata, Inputs, Materialize
from bipartite_spark.storage.frames import no_rows

_TABLES = ("edges", "diversion_units", "outcomes")


def read_inputs(
    settings: Settings,
    spark: SparkSession,
    materialize: Materialize,
    validator: Validator,
    find_graph: FindGraph = lambda _: None,
) -> Inputs:
    """Read every source once, and materialize the tables `edges`, `diversion_units` and `outcomes`.

    Args:
        settings: The analysis.
        spark: A session of either engine.
        materialize: Stores each table, and `events` where a source is needed more than once.
        validator: Enforces the rules on the rows, or counts the rows that break them.
        find_graph: Offers the graph of an earlier run, which spares reading the block `edges`.

    Returns:
        The stored tables, and what reading them showed.

    Raises:
        InputError: If the settings do not fit the sources, or the tables leave nothing to estimate.
    """
    if settings.amazon is not None:
        from bipartite_spark.stages.amazon.stage import read_amazon

        return read_amazon(settings, spark, materialize, validator)
    blocks = SourceBlocks.of(settings)
    selections, attributes = _select_all(blocks, spark)
    with failing_sql_as_fault([condition for selection in selections for condition in selection.conditions]):
        return _read_selections(blocks, spark, materialize, validator, selections, attributes, find_graph)


def _read_selections(
    blocks: SourceBlocks,
    spark: SparkSession,
    materialize: Materialize,
    validator: Validator,
    selections: list[SourceSelection],
    attributes: dict[str, list[Attribute]],
    find_graph: FindGraph,
) -> Inputs:
    sources = {selection.name: selection.table for selection in selections if selection.name in blocks.to_scan}
    fingerprint = graph_fingerprint(blocks, sources["edges"]) if "edges" in sources else None
    earlier = find_graph(fingerprint) if fingerprint else None
    selections = [selection for selection in selections if not (earlier and selection.name == "edges")]
    assignment = blocks.assignment
    outcomes = [BlockMetrics(name, section, blocks.as_of) for name, section in blocks.outcome_blocks.items()]
    has_totals = assignment is not None and any(block.section.diversion_unit for block in outcomes)
    reread = {
        "assignment": assignment is not None and assignment_is_reread(assignment),
        **{name: is_reread(section, blocks) for name, section in blocks.outcome_blocks.items()},
        "population": has_totals,
        MARKET_SOURCE: True,
    }
    rows = scan(selections, [name for name, again in reread.items() if again], materialize, validator)
    rows = with_markets(rows, blocks, validator)

    assigned = read_assignment(rows["assignment"], assignment, blocks, validator) if assignment else None
    tables = {"diversion_units": assigned.table} if assigned else {}
    control, treated = (assigned.control, assigned.arms) if assigned else (None, ())
    graphs = {name: block for name, block in blocks.by_name.items() if isinstance(block, Edges) and name in rows}
    if graphs:
        # A selection with `days` has passed through `events`, which merges its rows.
        is_merged = all(selection.days for selection in selections if selection.name in GRAPHS)
        tables["edges"] = edge_table(rows, graphs, is_merged, assigned.treated_from if assigned else None)
        if earlier:
            tables["edges"] = union([earlier.rows, tables["edges"]])
    if outcomes:
        tables["outcomes"] = outcome_table(rows, outcomes, attributes, blocks.has_markets, validator)
    if has_totals and assignment:
        by_period = assignment.period is not None
        tables["diversion_units"] = with_totals(tables["diversion_units"], rows, outcomes, by_period)
    stored = {"edges": earlier.rows} if earlier and not graphs else {}
    tables |= {name: no_rows(spark, name) for name in _TABLES if name not in {*tables, *stored}}
    stored |= _materialize_all({name: tables[name] for name in _TABLES if name in tables}, materialize)

    arms = [] if control is None else [control, *treated]
    counted_checks, days = check_input_counts(stored, rows, arms, blocks, earlier.days if earlier else {})
    counted_checks += assigned.checks(stored["edges"]) if assigned else []
    counted_checks += market_checks(stored["edges"], rows[MARKET_SOURCE]) if blocks.market_list else []
    everything = [each for own in attributes.values() for each in own]
    names = {
        kind: tuple(each.column for each in everything if each.kind == kind)
        for kind in ("covariates", "categories", "segments")
    }
    timeline = next((block.timeline for block in outcomes if block.timeline), None)
    metadata = InputMetadata(
        control=control,
        arms=treated,
        covariates=names["covariates"],
        categories=names["categories"],
        segments=names["segments"],
        input_versions={name: source.version for name, source in sources.items()},
        unusable_metrics=unbegun_metrics(blocks),
        checks=(*timing_checks(blocks), *cut_short_checks(blocks), *_segment_checks(blocks), *counted_checks),
        timeline=tuple(map(as_text, timeline.bounds)) if timeline else (),
        timeline_metrics=tuple(name for block in outcomes for name in block.timed),
        diversion_segments=assignment.segments if assignment else (),
        graph_fingerprint=fingerprint,
        graph_days={name: counts for name, counts in days.items() if is_of_graph(name)},
    )
    return Inputs(stored["edges"], stored["diversion_units"], stored["outcomes"], metadata)


def _select_all(blocks: SourceBlocks, spark: SparkSession) -> tuple[list[SourceSelection], dict[str, list[Attribute]]]:
    """What is taken from each source. No row is read, and all that is wrong so far is raised together."""
    faults: list[Fault] = []
    opened: list[tuple[Source, SourceTable]] = []
    selections, attributes = [], {}
    for name, section in blocks.to_scan.items():
        table = next((table for source, table in opened if same_source(source, section.source)), None)
        if table is None:
            sharing = [other for other in blocks.to_scan.values() if same_source(other.source, section.source)]
            where = name if isinstance(section, MarketList) else f"{name}.source"
            try:
                table = read_source(spark, section.source, where, may_be_named(sharing, blocks.event_market))
            except InputError as error:
                faults += error.faults
                continue
            table.share_decimal_mark(number_columns(sharing))
            opened.append((section.source, table))
        builder = SelectionBuilder(name, section, table, blocks.as_of, faults)
        if isinstance(section, Edges):
            own = section.model_copy(update={"market": None}) if section.market_source else section
            selections.append(select_edges(builder, own, blocks.assignment))
        elif isinstance(section, MarketList):
            selections.append(select_markets(builder, section))
        elif isinstance(section, Assignment):
            selections.append(select_assignment(builder, section))
        elif isinstance(section, Outcomes):
            metrics = BlockMetrics(name, section, blocks.as_of)
            spans = metrics.select_spans(builder)
            attributes[name] = read_attributes(builder, section)
            selections.append(select_outcomes(builder, metrics, spans, attributes[name], blocks.market_of(section)))
        elif isinstance(section, Population):
            attributes[name] = read_attributes(builder, section)
            selections.append(select_population(builder, section, attributes[name]))
        selections += with_days(selections.pop(), builder, blocks)
    faults += _named_twice(blocks)
    if faults:
        raise InputError(faults)
    return selections, attributes


def _named_twice(blocks: SourceBlocks) -> Iterator[Fault]:
    """A fault for each covariate or segment that has the name of one in an earlier block."""
    for setting in ("covariates", "segments"):
        homes: dict[str, str] = {}
        for name, section in {**blocks.outcome_blocks, "population": blocks.population}.items():
            for column in getattr(section, setting, ()):
                if homes.setdefault(column, name) != name:
                    problem = f"is also in {homes[column]}.{setting}"
                    yield Fault(place(f"{name}.{setting}", column), problem, "Remove one of the two.")


def _materialize_all(tables: Mapping[str, DataFrame], materialize: Materialize) -> dict[str, DataFrame]:
    """Store the tables at once: on small inputs a write mostly waits on planning and on the commit."""
    pool = ThreadPoolExecutor(len(tables))
    writes = {name: pool.submit(materialize, name, frame) for name, frame in tables.items()}
    pool.shutdown(wait=False)
    # A failure is raised only when no write is under way, but Ctrl-C does not wait.
    wait(writes.values())
    return {name: write.result() for name, write in writes.items()}


def _segment_checks(blocks: SourceBlocks) -> list[CheckRow]:
    if not any(holds_events(block) and block.segments for block in blocks.outcome_blocks.values()):
        return []
    message = (
        "Segments are read from the events, so a unit without events is in none of them. If treatment changes who "
        "has events, the segments' effects are biased. Take the segments from `population`."
    )
    return [{"check": "segments_from_events", "verdict": "warn", "message": message}]
