"""What the settings ask of the table `units`. The stage's entry derives it once, for the steps below."""

from __future__ import annotations

from dataclasses import dataclass

from bipartite_spark.estimators import ESTIMATORS
from bipartite_spark.settings import Settings
from bipartite_spark.stages.inputs import InputMetadata
from bipartite_spark.stats.engine.layout import Segment


@dataclass(frozen=True)
class UnitSpec:
    """Which rows and columns the table `units` has.

    Attributes:
        metrics: The metrics with a value for each unit.
        ratios: The other metrics, each with its numerator and denominator.
        confounders: The diversion units' columns that are summed over each unit's edges.
        required: The metrics that no unit may lack, each with the place of its block in the settings.
        dropping: The metrics whose lack leaves a unit out. Any other that is lacking is zero.
        has_earlier: Whether the metrics are also measured before the test.
        earlier_windows: In how many windows, if `before` is a list.
        has_graph: Whether exposure comes from edges, and not from a ready column.
        has_realized: Whether there is a second graph, from during the test.
        has_population: Whether the units are those of a list, and not all with edges or outcomes.
        has_periods: Whether a unit has a row for each period.
        has_markets: Whether a unit has a row for each market.
        has_weights: Whether units have weights, as in a survey.
        has_entry: Whether diversion units were treated for different shares of the window.
        has_adoption: Whether it is known which diversion units took the treatment up.
        lists_probabilities: Whether each link carries its chance of treatment, as some estimators need.
        strata: Into how many quantile strata exposure and confounders are cut, if at all.
        strength_is_adjusted: Whether the total weight of a unit's edges is an adjuster.
        diversion_segments: The segments of diversion units, which only the data shows.
        set_aside: The dominant diversion units or clusters, likewise.
    """

    metrics: tuple[str, ...]
    ratios: dict[str, tuple[str, str]]
    confounders: tuple[str, ...]
    required: dict[str, str]
    dropping: tuple[str, ...]
    has_earlier: bool
    earlier_windows: int
    has_graph: bool
    has_realized: bool
    has_population: bool
    has_periods: bool
    has_markets: bool
    has_weights: bool
    has_entry: bool
    has_adoption: bool
    lists_probabilities: bool
    strata: int | None
    strength_is_adjusted: bool
    diversion_segments: tuple[Segment, ...] = ()
    set_aside: tuple[str, ...] = ()

    @classmethod
    def of(cls, settings: Settings, metadata: InputMetadata) -> UnitSpec:
        """Derive it from the settings, and from the number of arms, on which `estimators: auto` depends."""
        ready = {place: block for place, block in settings.outcome_blocks.items() if not block.aggregates}
        assignment, estimators = settings.assignment, settings.chosen_estimators(len(metadata.arms))
        return cls(
            metrics=settings.unit_metrics,
            ratios=settings.ratios,
            confounders=settings.confounders,
            required={
                name: place for place, block in ready.items() if block.missing == "refuse" for name in block.metrics
            },
            dropping=tuple(name for block in ready.values() if block.missing == "drop" for name in block.metrics),
            has_earlier=settings.has_earlier,
            earlier_windows=settings.earlier_windows,
            has_graph=settings.has_graph,
            has_realized=settings.realized_edges is not None,
            has_population=settings.population is not None,
            has_periods=settings.has_periods,
            has_markets=settings.has_markets,
            has_weights=settings.has_weights,
            has_entry=bool(assignment and assignment.since),
            has_adoption=bool(assignment and assignment.adopted),
            lists_probabilities=any(ESTIMATORS[name].needs_link_probabilities for name in estimators),
            strata=settings.strata,
            strength_is_adjusted=not (settings.amazon and settings.form == "published"),
        )

    @property
    def keys(self) -> list[str]:
        """The columns that identify a row."""
        within = ["period"] if self.has_periods else ["market"] if self.has_markets else []
        return ["outcome_unit", *within]

    def covariates(self, metadata: InputMetadata) -> tuple[str, ...]:
        """The numeric covariates: those that were read, then the weight on each diversion unit that is set aside."""
        return (*metadata.covariates, *(f"weight on {unit} (set aside)" for unit in self.set_aside))
