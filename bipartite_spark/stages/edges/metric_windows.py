"""What `as_of` leaves of the metrics whose window is not that of the whole analysis. It needs only the settings."""

from __future__ import annotations

from datetime import date, datetime

from bipartite_spark.settings.inputs import Metric, Outcomes, Window
from bipartite_spark.stages.blocks import SourceBlocks
from bipartite_spark.stages.edges.windows import as_text, clip
from bipartite_spark.stages.inputs import CheckRow


def metric_window(block: Outcomes, metric: Metric) -> Window:
    """The window that a metric counts: its own, with any open end taken from its block's."""
    (start, end), (first, last) = metric.window or (None, None), block.window or (None, None)
    return start or first, end or last


def unbegun_blocks(blocks: SourceBlocks) -> list[str]:
    """The blocks of events whose window starts on or after `as_of`, unless that leaves no block to analyse."""
    late = [
        place
        for place, block in blocks.outcome_blocks.items()
        if block.aggregates and block.window and block.window[0] and not _has_begun(block.window[0], blocks.as_of)
    ]
    return late if len(late) < len(blocks.outcome_blocks) else []


def unbegun_metrics(blocks: SourceBlocks) -> dict[str, str]:
    """The metrics whose window starts on or after `as_of`, and their ratios, each with why it has no estimate."""
    reasons, windows = {}, _own_windows(blocks)
    for block in (blocks.outcome_blocks[place] for place in unbegun_blocks(blocks)):
        windows |= {name: metric_window(block, metric) for name, metric in block.aggregates.items() if not metric.ratio}
    for name, (start, _) in windows.items():
        if start and not _has_begun(start, blocks.as_of):
            reasons[name] = f"The window of {name} starts on {as_text(start)}, and the data ends before {blocks.as_of}."
    for block in blocks.outcome_blocks.values():
        for name, metric in block.aggregates.items():
            if unbegun := [part for part in metric.ratio or () if part in reasons]:
                reasons[name] = reasons[unbegun[0]]
    return reasons


def cut_short_checks(blocks: SourceBlocks) -> list[CheckRow]:
    """A warning for each metric whose own window has begun but has not ended by `as_of`."""
    checks: list[CheckRow] = []
    for name, (start, end) in _own_windows(blocks).items():
        if end and clip((start, end), blocks.as_of)[1] != end and (not start or _has_begun(start, blocks.as_of)):
            message = (
                f"The window of {name} ends on {as_text(end)}, but its events are counted only before {blocks.as_of}. "
                "Its level and its effect are those of that shorter time."
            )
            checks.append({"check": "as_of", "verdict": "warn", "metric": name, "message": message})
    return checks


def _own_windows(blocks: SourceBlocks) -> dict[str, Window]:
    return {
        name: metric_window(block, metric)
        for block in blocks.outcome_blocks.values()
        for name, metric in block.aggregates.items()
        if metric.window
    }


def _has_begun(start: datetime, as_of: date | None) -> bool:
    _, cutoff = clip(None, as_of)
    return cutoff is None or start < cutoff
