"""What the blocks of `outcomes` and their metrics must agree with. `rules` runs these with its own."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from datetime import datetime, time, timezone
from itertools import pairwise

from bipartite_spark.errors import Fault
from bipartite_spark.metrics import listed_kinds
from bipartite_spark.settings.fields import SettingsFields
from bipartite_spark.settings.inputs import Outcomes, Source
from bipartite_spark.settings.limits import excess
from bipartite_spark.settings.messages import nearest
from bipartite_spark.settings.timeline import Timeline, timeline_metrics

_AGGREGATES = "Write `outcomes.metrics` as a map, such as {gmv: {sum: amount}}."
_ONE_WINDOW = "since `assignment.since` measures the time in treatment over one window"


def _blocks(settings: SettingsFields) -> Iterator[Fault]:
    count = sum(len(block.metrics) for block in settings.outcome_blocks.values())
    yield from excess("metrics", count, "outcomes.metrics", "Split them over several analyses.")
    for place, block in settings.outcome_blocks.items():
        yield from _block(place, block, settings.unit_metrics)
        yield from _earlier_windows(place, block)
        yield from _metric_windows(place, block)


def _block(place: str, block: Outcomes, unit_metrics: tuple[str, ...]) -> Iterator[Fault]:
    if not block.metrics:
        yield Fault(f"{place}.metrics", "must not be empty")
    for key in ("before", "diversion_unit", "timeline"):
        if getattr(block, key) and not block.aggregates:
            yield Fault(f"{place}.{key}", "needs metrics that aggregate events", _AGGREGATES)
    if block.aggregates and "missing" in block.model_fields_set and block.missing != "zero":
        yield Fault(f"{place}.missing", "does not apply to events: a unit without any has the value 0", "Remove it.")
    for name, metric in block.aggregates.items():
        for part in metric.ratio or ():
            if part not in unit_metrics:
                problem = f"`{part}` is not a {listed_kinds('or', only_per_unit=True)} metric"
                yield Fault(f"{place}.metrics.{name}.ratio", problem, nearest(part, unit_metrics))


def _earlier_windows(place: str, block: Outcomes) -> Iterator[Fault]:
    windows, where = block.earlier_windows, f"{place}.before"
    if not windows:
        return
    yield from excess("earlier windows", len(windows), where, "Use fewer and longer ones.")
    end, start = windows[-1][1], block.window[0] if block.window else None
    if end is None or start is None or end > start:
        problem = f"must end no later than `{place}.window` starts"
        yield Fault(where, problem, "Give both dates, so that no event is in both windows.")
    elif any(not (end and start and end <= start) for (_, end), (start, _) in pairwise(windows)):
        remedy = "Start each no earlier than the one before it ends. A window includes its start, and not its end."
        yield Fault(where, "has windows that overlap", remedy)


def _metric_windows(place: str, block: Outcomes) -> Iterator[Fault]:
    first, last = block.window or (None, None)
    for name, metric in block.aggregates.items():
        if metric.window is None:
            continue
        where, (start, end) = f"{place}.metrics.{name}.window", metric.window
        starts_outside = start and ((first and start < first) or (last and start >= last))
        ends_outside = end and ((last and end > last) or (first and end <= first))
        if not block.time:
            yield Fault(where, f"needs `{place}.time`", "Name the column that holds each row's time.")
        elif starts_outside or ends_outside:
            yield Fault(where, f"must lie inside `{place}.window`", "Narrow this window, or widen the block's.")
        elif block.period:
            problem = f"cannot be used with `{place}.period`, since the periods outside it would read as zeros"
            yield Fault(where, problem, "Remove one of the two.")


def _several_blocks(settings: SettingsFields) -> Iterator[Fault]:
    blocks, homes = settings.outcome_blocks, dict[str, str]()
    for place, block in blocks.items() if len(blocks) > 1 else ():
        for key in ("exposure", "period"):
            if getattr(block, key):
                yield Fault(f"{place}.{key}", "needs `outcomes` to be one block", "Analyse each block by itself.")
        if block.aggregates and all(metric.ratio for metric in block.aggregates.values()):
            yield Fault(f"{place}.metrics", "has only ratios, so it reads nothing", "Move them to another block.")
        for name in block.metrics:
            if homes.setdefault(name, place) != place:
                yield Fault(f"{place}.metrics", f"`{name}` is also a metric of `{homes[name]}`", "Rename one of them.")


def _weights(settings: SettingsFields) -> Iterator[Fault]:
    blocks = {"population": settings.population, **settings.outcome_blocks}
    weighing = [place for place, block in blocks.items() if block and block.weight]
    for place in weighing[1:]:
        problem = f"is not needed beside `{weighing[0]}.weight`: a unit has one weight for all its metrics"
        yield Fault(f"{place}.weight", problem, "Remove one of the two.")


def _markets(settings: SettingsFields) -> Iterator[Fault]:
    realized = settings.realized_edges
    if not settings.has_markets:
        for place, other in {"realized_edges": realized, **settings.outcome_blocks}.items():
            if other and other.market:
                yield Fault(f"{place}.market", "needs `edges.market`", "Name the market column of the edges too.")
        return
    if realized and not realized.market:
        yield Fault("realized_edges.market", "is required, since `edges.market` is set")
    if settings.has_periods:
        yield Fault("edges.market", "cannot be used with `period`", "Remove one of the two.")
    for place, block in settings.outcome_blocks.items():
        yield from _block_in_markets(place, block, is_looked_up=bool(settings.edges and settings.edges.market_source))


def _origin(source: Source | None) -> object:
    """What tells sources apart. A DataFrame cannot be compared by its value."""
    return source and (source.model_dump(exclude={"frame"}), id(source.frame))


def _market_source(settings: SettingsFields) -> Iterator[Fault]:
    edges, realized = settings.edges, settings.realized_edges
    if edges is None:
        return
    remedy = "Both graphs take their markets from one source. Set it under `edges` alone."
    if realized and _origin(edges.market_source) != _origin(realized.market_source):
        yield Fault("realized_edges.market_source", "differs from `edges.market_source`", remedy)
    if edges.market_source is None:
        return
    if not edges.market:
        yield Fault("edges.market_source", "needs `edges.market`", "Name its column of markets.")
    elif realized and realized.market not in (None, edges.market):
        yield Fault("realized_edges.market", "is not used with `edges.market_source`", remedy)
    for place, block in settings.outcome_blocks.items():
        if block.market:
            yield Fault(f"{place}.market", "is not used with `edges.market_source`", "Remove one of the two.")
        if not block.diversion_unit:
            problem = "is required, since `edges.market_source` gives each event the market of its diversion unit"
            remedy = "Name that column of the events, or measure these metrics in an analysis without markets."
            yield Fault(f"{place}.diversion_unit", problem, remedy)


def _block_in_markets(place: str, block: Outcomes, is_looked_up: bool) -> Iterator[Fault]:
    if not (block.aggregates or block.market or is_looked_up):
        problem = "are ready columns without a market, and `edges.market` cannot split a unit's total"
        remedy = (
            f"If the source has a row for each unit and market, name that column as `{place}.market`. "
            "If not, aggregate events, or remove `edges.market`."
        )
        yield Fault(f"{place}.metrics", problem, remedy)
    if not block.aggregates and block.missing == "drop":
        problem = "cannot be `drop` with `edges.market`, since it would leave out only some of a unit's markets"
        yield Fault(f"{place}.missing", problem, "Use `zero`, or list the units that count in `population`.")
    for name, metric in block.aggregates.items():
        where = f"{place}.metrics.{name}"
        if metric.kind.per_unit and not metric.kind.adds_over_parts:
            problem = f"does not add up over markets: `{metric.kind.name}` would count again in each one"
            yield Fault(where, problem, "Use a `sum` or a `count`, or measure it in an analysis without markets.")
        elif metric.winsorize:
            problem = "caps a unit's total, which cannot be split among its markets"
            yield Fault(f"{where}.winsorize", problem, "Remove it. `estimand: typical` also weighs large units down.")


def _timeline(settings: SettingsFields) -> Iterator[Fault]:
    asking = {place: block for place, block in settings.outcome_blocks.items() if block.timeline and block.aggregates}
    if not asking:
        return
    (first_place, first), *others = asking.items()
    where = f"{first_place}.timeline"
    for place, block in asking.items():
        if not timeline_metrics(block):
            remedy = "Add a `sum` or a `count` without `winsorize` or a `window` of its own, or remove `timeline`."
            yield Fault(f"{place}.timeline", "has no metric that adds up over time", remedy)
    for place, block in others:
        if (block.timeline, block.window) != (first.timeline, first.window):
            remedy = "Give both blocks the same `timeline` and `window`, or remove one `timeline`."
            yield Fault(f"{place}.timeline", f"has other steps than `{where}`", remedy)
    if settings.has_periods:
        yield Fault(where, "cannot be used with `period`", "Remove one of the two.")
    if settings.assignment and settings.assignment.since:
        problem = "cannot be used with `assignment.since`: each step would have other diversion units in treatment"
        yield Fault(where, problem, "Remove it, or analyse a window that starts after the last entry, without `since`.")
    start, end = first.window or (None, None)
    if end is None and settings.as_of:
        end = datetime.combine(settings.as_of, time(), timezone.utc)
    if not (start and end):
        yield Fault(where, f"needs both ends of `{first_place}.window`", "Give its start, and its end or `as_of`.")
    elif timeline := Timeline.of(first, (start, end)):
        metrics = sum(len(timeline_metrics(block)) for block in asking.values())
        remedy = (
            f"That is {timeline.steps:,} steps for each of {metrics:,} metrics. Use `timeline: week`, or move some "
            "metrics to a block without `timeline`."
        )
        yield from excess("points in a timeline", timeline.steps * metrics, where, remedy)


def _entry_over_time(settings: SettingsFields) -> Iterator[Fault]:
    if not (settings.assignment and settings.assignment.since and settings.first_outcomes):
        return
    for place, block in settings.outcome_blocks.items():
        if block.window != settings.first_outcomes.window:
            problem = f"must be that of the first block, {_ONE_WINDOW}"
            yield Fault(f"{place}.window", problem, "Give every block the same `window`.")
        for name in (name for name, metric in block.aggregates.items() if metric.window):
            remedy = "Analyse this metric by itself, with that window as `outcomes.window`."
            yield Fault(f"{place}.metrics.{name}.window", f"cannot be used, {_ONE_WINDOW}", remedy)


RULES: dict[Callable[[SettingsFields], Iterator[Fault]], str] = {
    _blocks: "",
    _several_blocks: "",
    _weights: "",
    _markets: "edges",
    _market_source: "",
    _timeline: "as_of",
    _entry_over_time: "",
}
"""Each rule, with the blocks whose absence would mislead it."""
