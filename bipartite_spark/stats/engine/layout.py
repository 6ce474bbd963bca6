"""What the columns of the `units` table mean.

The `units` stage builds a `Layout` and stores it with the run. Batches hold bare arrays, so estimators and the report
find here which metric, arm or period a column stands for.
"""

from __future__ import annotations

from pydantic import BaseModel, ConfigDict

STRENGTH, EXPECTED_EXPOSURE = "strength", "expected exposure"


class Segment(BaseModel):
    """The outcome units with one value of one column."""

    model_config = ConfigDict(frozen=True)

    column: str
    value: str
    rows: int

    @property
    def label(self) -> str:
        """How the result tables name the segment, such as `country=DE`."""
        return f"{self.column}={self.value}"


class Layout(BaseModel):
    """The names and sizes of what the `units` table holds. Each tuple is in the order of the arrays in `Units`.

    `rows` counts outcome units, or units in periods, and `links` their edges. `ratios` maps a ratio to its numerator
    and denominator. `strata` is `quantile_strata`. The `has_` flags say whether there are earlier values of the
    metrics, a graph, a realised graph and blocks.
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
