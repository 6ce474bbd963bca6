"""What the columns of the `units` table mean. It is small, and is stored with the run."""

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
        return f"{self.column}={self.value}"


class Layout(BaseModel):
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
        return bool(self.arms)

    @property
    def segment_columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(segment.column for segment in self.segments))

    @property
    def adjusters(self) -> tuple[str, ...]:
        """The names of the columns of `Units.adjusters`."""
        design = [STRENGTH] * (self.has_graph and self.strength_is_adjusted) + [EXPECTED_EXPOSURE] * self.is_experiment
        levels = [f"{name}={level}" for name, values in self.categories.items() for level in values[1:]]
        return (*design, *self.confounders, *self.covariates, *levels)

    def ratios_of(self, metric: str) -> list[str]:
        """The ratios that have this metric as a part."""
        return [name for name, parts in self.ratios.items() if metric in parts]

    def arm_label(self, arm: int) -> str | None:
        """How the result tables name a treated arm."""
        return self.arms[arm] if len(self.arms) > 1 else None
