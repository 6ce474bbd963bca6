"""What the settings ask of the table `units`. The stage's entry derives it once, for the steps below."""

from __future__ import annotations

from dataclasses import dataclass

from bipartite_spark.estimators import EXACT
from bipartite_spark.settings import Settings


@dataclass(frozen=True)
class UnitSpec:
    """Which rows and columns the table `units` has.

    Attributes:
        metrics: The metrics with a value for each unit.
        ratios: The other metrics, each with its numerator and denominator.
        confounders: The diversion units' columns that are summed over each unit's edges.
        missing: What becomes of a unit without a value: "refuse", "zero" or "drop". None for Amazon's reviews.
        from_events: Whether the metrics aggregate events, so that no unit lacks a value.
        has_earlier: Whether the metrics are also measured before the test.
        has_graph: Whether exposure comes from edges, and not from a ready column.
        has_realized: Whether there is a second graph, from during the test.
        has_population: Whether the units are those of a list, and not all with edges or outcomes.
        has_periods: Whether a unit has a row for each period.
        lists_probabilities: Whether each link carries its chance of treatment, as the exact scores need.
        strata: Into how many quantile strata exposure and confounders are cut, if at all.
        strength_is_adjusted: Whether the total weight of a unit's edges is an adjuster.
    """

    metrics: tuple[str, ...]
    ratios: dict[str, tuple[str, str]]
    confounders: tuple[str, ...]
    missing: str | None
    from_events: bool
    has_earlier: bool
    has_graph: bool
    has_realized: bool
    has_population: bool
    has_periods: bool
    lists_probabilities: bool
    strata: int | None
    strength_is_adjusted: bool

    @classmethod
    def of(cls, settings: Settings) -> UnitSpec:
        """Derive it from the settings."""
        return cls(
            metrics=settings.unit_metrics,
            ratios=settings.ratios,
            confounders=settings.confounders,
            missing=settings.first_outcomes.missing if settings.first_outcomes else None,
            from_events=bool(settings.aggregates),
            has_earlier=settings.has_earlier,
            has_graph=settings.has_graph,
            has_realized=settings.realized_edges is not None,
            has_population=settings.population is not None,
            has_periods=settings.has_periods,
            lists_probabilities=bool(set(settings.estimators) & set(EXACT)),
            strata=settings.strata,
            strength_is_adjusted=not (settings.amazon and settings.form == "published"),
        )

    @property
    def keys(self) -> list[str]:
        """The columns that identify a row."""
        return ["outcome_unit", "period"] if self.has_periods else ["outcome_unit"]
