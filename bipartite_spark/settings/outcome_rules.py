"""What the blocks of `outcomes` and their metrics must agree with. `rules` runs these with its own."""

from __future__ import annotations

from collections.abc import Callable, Iterator

from bipartite_spark.errors import Fault
from bipartite_spark.metrics import listed_kinds
from bipartite_spark.settings.fields import SettingsFields
from bipartite_spark.settings.inputs import Outcomes
from bipartite_spark.settings.limits import excess
from bipartite_spark.settings.messages import nearest

_AGGREGATES = "Write `outcomes.metrics` as a map, such as {gmv: {sum: amount}}."


def _blocks(settings: SettingsFields) -> Iterator[Fault]:
    count = sum(len(block.metrics) for block in settings.outcome_blocks.values())
    yield from excess("metrics", count, "outcomes.metrics", "Split them over several analyses.")
    for place, block in settings.outcome_blocks.items():
        yield from _block(place, block, settings.unit_metrics)


def _block(place: str, block: Outcomes, unit_metrics: tuple[str, ...]) -> Iterator[Fault]:
    if not block.metrics:
        yield Fault(f"{place}.metrics", "must not be empty")
    for key in ("before", "diversion_unit"):
        if getattr(block, key) and not block.aggregates:
            yield Fault(f"{place}.{key}", "needs metrics that aggregate events", _AGGREGATES)
    if block.aggregates and "missing" in block.model_fields_set and block.missing != "zero":
        yield Fault(f"{place}.missing", "does not apply to events: a unit without any has the value 0", "Remove it.")
    if block.before:
        end, start = block.earlier_windows[-1][1], block.window[0] if block.window else None
        if end is None or start is None or end > start:
            problem = f"must end no later than `{place}.window` starts"
            yield Fault(f"{place}.before", problem, "Give both dates, so that no event is in both windows.")
    for name, metric in block.aggregates.items():
        for part in metric.ratio or ():
            if part not in unit_metrics:
                problem = f"`{part}` is not a {listed_kinds('or', only_per_unit=True)} metric"
                yield Fault(f"{place}.metrics.{name}.ratio", problem, nearest(part, unit_metrics))


RULES: dict[Callable[[SettingsFields], Iterator[Fault]], str] = {_blocks: ""}
"""Each rule, with the blocks whose absence would mislead it."""
