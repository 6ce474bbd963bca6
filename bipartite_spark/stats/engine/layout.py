"""What the columns of the `units` table mean.

The `units` stage builds a `Layout` and stores it with the run. Batches hold bare arrays, so estimators and the report
find here which metric, arm or period a column stands for.
"""

from __future__ import annotations

from typing import Literal

from pydantic import BaseModel, ConfigDict

STRENGTH, EXPECTED_EXPOSURE = "strength", "expected exposure"


class Segment(BaseModel):
    """The outcome units, or the diversion units, with one value of one column."""

    model_config = ConfigDict(frozen=True)

    column: str
    value: str
    rows: int
    outcome_units: int | None = None
    """With markets, how many outcome units those rows belong to."""

    @property
    def label(self) -> str:
        """How the result tables name the segment, such as `country=DE`."""
        return f"{self.column}={self.value}"


class SetAside(BaseModel):
    """A unit that `dominant_units: set_aside` took out of the analysis, with its share of the weight of `edges`."""

    model_config = ConfigDict(frozen=True)

    side: Literal["outcome", "diversion"]
    unit: str
    share: float


class Layout(BaseModel):
    """The names and sizes of what the `units` table holds. Each tuple is in the order of the arrays in `Units`.

    `rows` counts outcome units, or units in periods or markets, and `links` their edges. `ratios` maps a ratio to
    its numerator and denominator. `strata` is `quantile_strata`. The `has_` flags say whether there are earlier values
    of the metrics, a graph, a realised graph and blocks.
    """

    model_config = ConfigDict(frozen=True)

    rows: int
    metrics: tuple[str, ...]
    """The metrics with a value for each unit."""
    ratios: dict[str, tuple[str, str]] = {}
    unusable_metrics: dict[str, str] = {}
    """Why nothing can be estimated on a metric, or on a ratio."""
    caps: dict[str, float] = {}
    """The value at which `winsorize` cut a metric, where some unit was above it."""
    has_earlier: bool = False
    covariates: tuple[str, ...] = ()
    categories: dict[str, tuple[str, ...]] = {}
    """Each text covariate's levels. The first is the reference."""
    confounders: tuple[str, ...] = ()
    segments: tuple[Segment, ...] = ()
    periods: tuple[str, ...] = ()
    strata: int | None = None
    strength_is_adjusted: bool = True
    """False where the paper adjusts for the confounders alone: the Amazon recipe in the published form."""
    has_graph: bool = False
    has_realized: bool = False
    has_blocks: bool = False
    links: int = 0
    diversion_units: int = 0
    """Those that take part, with a cluster as one."""
    arms: tuple[str, ...] = ()
    """The treated arms. Empty in observational data."""
    checks: tuple[dict[str, str | float | None], ...] = ()
    """What building the table showed, as rows for `checks`."""
    markets: int = 0
    """How many markets there are, if a row is an outcome unit within one."""
    outcome_units: int | None = None
    """With markets, how many outcome units the rows belong to."""
    earlier_windows: int = 0
    """How many windows `outcomes.before` lists. 0 if it is no list."""
    has_weights: bool = False
    has_link_probabilities: bool = False
    has_entry: bool = False
    """Whether diversion units were treated for different shares of the window, by `assignment.since`."""
    has_adoption: bool = False
    diversion_segments: tuple[Segment, ...] = ()
    """The segments of diversion units, with small ones pooled. Their `rows` count diversion units."""
    timeline: tuple[str, ...] = ()
    """The bounds of the timeline's steps, as ISO dates or times in UTC: one more than there are steps."""
    timeline_metrics: tuple[str, ...] = ()
    """The metrics that have a value in each step."""
    set_aside: tuple[SetAside, ...] = ()
    set_aside_share: float = 0.0
    """The share of the weight of `edges` that those units hold together."""

    @property
    def repeats_units(self) -> bool:
        """Whether an outcome unit may have several rows, one for each period or market."""
        return bool(self.periods or self.markets)

    def rows_per_unit(self, segment: Segment | None = None) -> float:
        """The factor that turns a mean over rows into one over outcome units. It is 1 without markets."""
        counted = segment or self
        return counted.rows / counted.outcome_units if counted.outcome_units else 1.0

    @property
    def is_experiment(self) -> bool:
        """Whether treatment was randomised, with known probabilities."""
        return bool(self.arms)

    @property
    def segment_columns(self) -> tuple[str, ...]:
        """The columns that define segments, in the order of the columns of `Units.segments`."""
        return tuple(dict.fromkeys(segment.column for segment in self.segments))

    @property
    def adjusters(self) -> tuple[str, ...]:
        """The names of the columns of `Units.adjusters`."""
        design = [STRENGTH] if self.has_graph and self.strength_is_adjusted else []
        if self.is_experiment:
            design.append(EXPECTED_EXPOSURE)
        levels = [f"{name}={level}" for name, values in self.categories.items() for level in values[1:]]
        return (*design, *self.confounders, *self.covariates, *levels)

    def ratios_of(self, metric: str) -> list[str]:
        """The ratios that have this metric as a part."""
        return [name for name, parts in self.ratios.items() if metric in parts]

    def arm_label(self, arm: int) -> str | None:
        """Name the treated arm at this position as the result tables do: None if it is the only one."""
        return self.arms[arm] if len(self.arms) > 1 else None
