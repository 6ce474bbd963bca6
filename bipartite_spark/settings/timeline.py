"""The steps and the metrics of `outcomes.timeline`. The rules check them, and the `edges` stage measures them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from datetime import datetime, timedelta

from bipartite_spark.settings.inputs import Outcomes

_STEPS = {"day": timedelta(days=1), "week": timedelta(weeks=1)}


@dataclass(frozen=True)
class Timeline:
    """A window cut into steps of one length, counted from its start. The last step may be shorter."""

    start: datetime
    end: datetime
    step: timedelta

    @classmethod
    def of(cls, block: Outcomes, window: tuple[datetime | None, datetime | None]) -> Timeline | None:
        """The block's timeline over this window. None if it asks for none, or if the window is open or empty."""
        start, end = window
        return cls(start, end, _STEPS[block.timeline]) if block.timeline and start and end and start < end else None

    @property
    def steps(self) -> int:
        """How many steps there are."""
        return math.ceil((self.end - self.start) / self.step)

    @property
    def bounds(self) -> list[datetime]:
        """Where each step starts, and where the last one ends."""
        return [*(self.start + position * self.step for position in range(self.steps)), self.end]


def timeline_metrics(block: Outcomes) -> tuple[str, ...]:
    """The block's metrics that get a timeline: those whose value is the sum of their values in all the steps."""
    metrics = block.aggregates.items() if block.timeline else ()
    return tuple(name for name, each in metrics if each.kind.adds_over_parts and not (each.winsorize or each.window))
