"""Where a rehearsal lies in time: the settings' windows, moved back until a stretch before the test plays the test.

Nothing here touches the engine. `log_profile` finds each source's `Extent`, and `pipeline.rehearsals` reads the data
of the `Staging` that `stage` returns.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from datetime import date, datetime, timedelta
from typing import Any

from bipartite_spark.errors import BipartiteError
from bipartite_spark.settings import Settings
from bipartite_spark.settings.analysis import Schedule
from bipartite_spark.settings.before_the_test import has_history, primary
from bipartite_spark.settings.inputs import Outcomes, SourceBlock, Window
from bipartite_spark.settings.values import parse_moment
from bipartite_spark.stages.blocks import same_source

DAY = timedelta(days=1)
SMALLEST_SCALE = 0.2
"""A rehearsal at less than this share of the real lengths says too little."""
_NEEDS_EVENTS = (
    "The outcomes have no earlier values. Give them as events, with a `time` and a `window` that has a start; or run "
    "`bipartite plan` on a copy of the settings whose `outcomes` are from before the test."
)


class CannotRehearse(BipartiteError):
    """There is no earlier data to rehearse on. The message says what is needed."""


@dataclass(frozen=True)
class Extent:
    """When a source has rows.

    Attributes:
        first: The start of its rows before the test, without stray early ones. None if it has none.
        last: Their end. That is the test's start, if they reach it.
        latest: The end of the last day with any row, in the test or before it.
        rows: How many rows there are before the test.
    """

    first: datetime | None
    last: datetime | None
    latest: datetime | None
    rows: int = 0


@dataclass(frozen=True)
class Placement:
    """A map from the times of the real test to those of a rehearsal.

    Attributes:
        real: The real test's start and end.
        length: How long the test is taken to last, before scaling.
        until: Where the rehearsed test ends.
        scale: The share of its real length that each window keeps. It is below 1 where the log is too short.
    """

    real: tuple[datetime, datetime]
    length: timedelta
    until: datetime
    scale: float = 1.0

    @property
    def start(self) -> datetime:
        """Where the rehearsed test starts."""
        return self.until - self._scaled(self.length)

    def halved(self) -> Placement:
        """The same with every window half as long."""
        return replace(self, scale=self.scale / 2)

    def lasting(self, length: timedelta) -> Placement:
        """The same with a test of a length that is no greater, which starts when this one does."""
        return replace(self, length=length, until=self.start + self._scaled(length))

    def applied_to(self, settings: Settings, extents: Mapping[str, Extent]) -> Settings:
        """Move every window. `extents` has the blocks to move, whose open starts close where their rows begin."""

        def moved(place: str, block: Any) -> Any:
            if place not in extents:
                return block
            first = extents[place].first
            if place == "edges":
                start, end = block.window or (None, None)
                window = (_latest(start, first), _earliest(end, self.real[0]))
                return block.model_copy(update={"window": self._moved(window)})
            update: dict[str, Any] = {"window": self._moved(block.window)}
            if isinstance(block, Outcomes):
                update |= self._earlier_and_metrics(block, first)
            return block.model_copy(update=update)

        blocks = {place: moved(place, block) for place, block in settings.source_blocks.items()}
        outcomes = [blocks.pop(place) for place in settings.outcome_blocks]
        if (population := settings.population) and population.window:
            blocks["population"] = population.model_copy(update={"window": self._moved(population.window, False)})
        return with_outcomes(settings, outcomes).model_copy(update={**blocks, "as_of": None})

    def _earlier_and_metrics(self, block: Outcomes, first: datetime | None) -> dict[str, Any]:
        earlier = tuple(self._moved((_latest(start, first), end)) for start, end in block.earlier_windows)
        metrics = {
            name: metric.model_copy(update={"window": self._moved(metric.window)}) if metric.window else metric
            for name, metric in block.aggregates.items()
        }
        return {"metrics": metrics, "before": earlier if block.lists_earlier_windows else next(iter(earlier), None)}

    def _moved(self, window: Window | None, closes_start: bool = True) -> Window:
        start, end = window or (None, None)
        start = start or (self.real[0] if closes_start else None)
        return start and self._time(start), self.until if end is None or end >= self.real[1] else self._time(end)

    def _time(self, moment: datetime) -> datetime:
        return min(self.start + self._scaled(moment - self.real[0]), self.until)

    def _scaled(self, span: timedelta) -> timedelta:
        """Whole days stay whole, since many logs have no time of day."""
        if self.scale == 1 or span % DAY or self.length * self.scale < DAY:
            return span * self.scale
        return DAY * round(span / DAY * self.scale)


@dataclass(frozen=True)
class Staging:
    """The data of a rehearsal, and how it stands to the real test.

    Attributes:
        settings: The real test's.
        placement: Where its windows are moved to. None if they are from before the test as they stand.
        extents: When the source of each block that moves has rows.
        left_out: The metrics that cannot be rehearsed, each with the reason.
    """

    settings: Settings
    placement: Placement | None = None
    extents: Mapping[str, Extent] = field(default_factory=dict)
    left_out: Mapping[str, str] = field(default_factory=dict)

    @property
    def moved(self) -> Settings:
        """The settings that read the rehearsal's data. They are not checked again."""
        moved = self.settings if self.placement is None else self.placement.applied_to(self.settings, self.extents)
        return _without_metrics(moved, self.left_out)

    @property
    def scale(self) -> float:
        """The share of its length that the rehearsed test has, once it is rounded to days."""
        placement = self.placement
        return 1.0 if placement is None else (placement.until - placement.start) / placement.length

    @property
    def is_whole(self) -> bool:
        """Whether every window has its real length."""
        return self.placement is None or self.placement.scale == 1


def stage(
    settings: Settings, extent_of: Callable[[str, datetime], Extent], earlier: bool, length: timedelta | None = None
) -> Staging:
    """Place a rehearsal as late as the earlier data allows, and shrink it where that data is too short.

    Args:
        settings: The test.
        extent_of: Finds the extent of the block at a place in the settings, given the end of the earlier data.
        earlier: Whether `outcomes.window` is itself from before the test, so that its rows may be used.
        length: The length of test to rehearse. By default that of `outcomes.window`.

    Raises:
        CannotRehearse: With what is needed.
    """
    blocks = {place: block for place, block in settings.outcome_blocks.items() if has_history(block)}
    if not blocks:
        raise CannotRehearse(_NEEDS_EVENTS)
    graphs, start = _graph_blocks(settings), start_of_test(settings)
    known_until = _midnight(settings.as_of)
    limit = _earliest(end_of_untreated(settings, start), known_until) or start
    end = _end_of_test(settings, start, _latest(*(extent_of(place, limit).latest for place in blocks)))
    extents = {place: extent_of(place, end if earlier else limit) for place in graphs | blocks}
    # The block of the primary metric sets the pace, if it can.
    leading = sorted(
        blocks, key=lambda place: (not extents[place].rows, primary(settings) not in blocks[place].metrics)
    )
    for place in (*graphs, leading[0]):
        if not extents[place].rows:
            raise CannotRehearse(_no_rows(place, limit))
    length = length or end - start
    until = _earliest(start + length, *(extents[place].last for place in (*graphs, leading[0]) if place != "edges"))
    placement = Placement((start, end), length, until or limit)
    scales = {
        place: _scale_allowed(block, extents[place], placement, place == "edges")
        for place, block in (graphs | blocks).items()
    }
    scale = min(1.0, *(scales[place] for place in (*graphs, leading[0])))
    if scale < SMALLEST_SCALE:
        raise CannotRehearse(
            f"The rows before {day_text(placement.until)} span too little time to rehearse a test of "
            f"{length / DAY:,.3g} days. Load at least as much again from before it."
        )
    kept = [place for place in scales if scales[place] >= max(scale / 2, SMALLEST_SCALE)]
    left_out = {
        metric: _no_rows(place, limit) if place in blocks else _NEEDS_EVENTS
        for place, block in settings.outcome_blocks.items()
        if place not in kept
        for metric in block.metrics
    }
    left_out |= {name: left_out[part] for name, parts in settings.ratios.items() for part in parts if part in left_out}
    placement = replace(placement, scale=min(1.0, *(scales[place] for place in kept)))
    return Staging(settings, placement, {place: extents[place] for place in kept}, left_out)


def start_of_test(settings: Settings) -> datetime:
    """The earliest start of an `outcomes.window`. Some block must have `has_history`."""
    starts = [block.window[0] for block in settings.outcome_blocks.values() if block.window and has_history(block)]
    return min(filter(None, starts))


def _end_of_test(settings: Settings, start: datetime, latest_row: datetime | None) -> datetime:
    """The end of `outcomes.window`, or `as_of` within it. An open one ends with the rows, or at the last look."""
    ends = [block.window[1] for block in settings.outcome_blocks.values() if block.window and has_history(block)]
    looks, weeks = settings.inference.looks, settings.plan.weeks if settings.plan else ()
    planned = looks.main_look if isinstance(looks, Schedule) else max(looks or (), default=None)
    stated = [
        end for end in (None if None in ends else _latest(*ends), _midnight(settings.as_of)) if end and end > start
    ]
    others = (latest_row, _midnight(planned), start + 7 * DAY * max(weeks, default=0))
    end = _earliest(*stated) or next((end for end in others if end and end > start), None)
    if end is None:
        raise CannotRehearse("The length of the test is not known. Give `outcomes.window` an end.")
    return end


def _no_rows(place: str, limit: datetime) -> str:
    return f"`{place}` has too few rows from before {day_text(limit)}. Let its source reach further back."


def _without_metrics(settings: Settings, metrics: Collection[str]) -> Settings:
    if not metrics:
        return settings
    blocks = [
        block.model_copy(update={"metrics": kept})
        for block in settings.outcome_blocks.values()
        if (kept := {name: metric for name, metric in block.aggregates.items() if name not in metrics})
    ]
    return with_outcomes(settings, blocks)


def with_outcomes(settings: Settings, blocks: list[Outcomes]) -> Settings:
    """The settings with these blocks as their `outcomes`, unchecked."""
    return settings.model_copy(update={"outcomes": tuple(blocks) if blocks[1:] else blocks[0]})


def _graph_blocks(settings: Settings) -> dict[str, SourceBlock]:
    """The blocks of edges that a rehearsal moves. A graph without times stays as it is.

    Raises:
        CannotRehearse: If a graph that must move cannot.
    """
    edges, realized = settings.edges, settings.realized_edges
    assert edges is not None
    if realized and not realized.time:
        raise CannotRehearse("`realized_edges` has no `time`, so its earlier rows cannot be found. Name that column.")
    if not edges.time and any(same_source(edges.source, block.source) for block in settings.outcome_blocks.values()):
        raise CannotRehearse("`edges` holds the outcomes' own rows. Give it a `time`, and a `window` before the test.")
    return {key: block for key, block in (("edges", edges), ("realized_edges", realized)) if block and block.time}


def end_of_untreated(settings: Settings, start: datetime) -> datetime:
    """The time until which nothing was treated. A ramp may lie between the earlier windows and the test's `start`."""
    windows = [window for block in settings.outcome_blocks.values() for window in block.earlier_windows]
    if settings.edges and settings.edges.window:
        windows.append(settings.edges.window)
    return min(max((end or start for _, end in windows), default=start), start)


def _scale_allowed(block: SourceBlock, extent: Extent, placement: Placement, is_graph: bool) -> float:
    """The share of their real lengths that a block's windows can keep, and still find rows. It may be above 1."""
    if extent.first is None:
        return 0.0
    windows = [block.window or (None, None)] if is_graph else getattr(block, "earlier_windows", ())
    earliest = min([placement.real[0], *(_latest(start, extent.first) or extent.first for start, _ in windows)])
    return max((placement.until - extent.first) / (placement.real[0] - earliest + placement.length), 0.0)


def day_text(moment: datetime) -> str:
    """A time as the settings would spell it: the date alone at midnight."""
    return f"{moment:%Y-%m-%dT%H:%M:%SZ}".removesuffix("T00:00:00Z")


def _midnight(day: date | None) -> datetime | None:
    return parse_moment(day) if day else None


def _latest(*moments: datetime | None) -> datetime | None:
    return max(filter(None, moments), default=None)


def _earliest(*moments: datetime | None) -> datetime | None:
    return min(filter(None, moments), default=None)
