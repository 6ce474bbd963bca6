"""The kinds of metric that events can be aggregated to: one table, read by the settings, stages, stats and report.

A new kind takes a row in `METRIC_KINDS`, which makes it a key of `outcomes.metrics.NAME`, and a row in
`stages/edges/metrics.py`, which says how the engine computes it. This module imports neither Spark nor NumPy.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

Argument = Literal["number column", "id column", "condition", "flag", "two metrics"]
"""What a kind's setting holds: a column's name, SQL, just `true`, or the names of two other metrics."""


@dataclass(frozen=True)
class MetricKind:
    """All that the package needs to know of a kind of metric, apart from its Spark expressions.

    Attributes:
        name: Its key in the settings.
        argument: What that key holds.
        per_unit: Whether each outcome unit has a value of it. A ratio has none: it divides two metrics' totals.
        adds_up: Whether events may be merged early, by adding up what each contributes. A distinct count's may not.
        is_share: Whether a unit's value is 0 or 1, so that the mean is a share and effects are percentage points.
        refuses: Those of the keys `where`, `winsorize` and `window` that it does not take.
        refusal: What to tell a user who sets one of them.
    """

    name: str
    argument: Argument
    per_unit: bool = True
    adds_up: bool = True
    is_share: bool = False
    refuses: tuple[Literal["where", "winsorize", "window"], ...] = ()
    refusal: str = ""

    @property
    def adds_over_parts(self) -> bool:
        """Whether a unit's value is the sum of its values in each market, or in each week."""
        return self.per_unit and self.adds_up and not self.is_share


METRIC_KINDS: dict[str, MetricKind] = {
    kind.name: kind
    for kind in (
        MetricKind("sum", "number column"),
        MetricKind("count", "flag"),
        MetricKind("distinct", "id column", adds_up=False),
        MetricKind(
            "any",
            "condition",
            is_share=True,
            refuses=("winsorize",),
            refusal="`any` is 0 or 1, so it has nothing to `winsorize`",
        ),
        MetricKind(
            "ratio",
            "two metrics",
            per_unit=False,
            adds_up=False,
            refuses=("where", "winsorize", "window"),
            refusal="a ratio takes no `where`, `window` or `winsorize`. Put them on its two parts",
        ),
    )
}


def kind_of(definition: Mapping[str, object]) -> MetricKind | None:
    """The kind of a metric, from its block of settings as a dict. None for the empty block of a ready column."""
    return next((kind for name, kind in METRIC_KINDS.items() if definition.get(name)), None)


def listed_kinds(conjunction: str, *, only_per_unit: bool = False) -> str:
    """The kinds' names for a message, such as "`sum`, `count` or `any`"."""
    *others, last = (f"`{name}`" for name, kind in METRIC_KINDS.items() if kind.per_unit or not only_per_unit)
    return f"{', '.join(others)} {conjunction} {last}"
