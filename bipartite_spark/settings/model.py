"""One analysis, as a typed object."""

from __future__ import annotations

from datetime import date
from typing import Literal

from pydantic import Field

from bipartite_spark.settings.analysis import THE_EIGHT, Decision, Estimator, Form, Inference, Plan
from bipartite_spark.settings.inputs import Amazon, Assignment, Edges, Metric, Outcomes, Population, Section

AMAZON_METRICS = ("spend", "ratings")
AMAZON_CONFOUNDER = "also_viewed"


class CatalogOutput(Section):
    """Tables in a catalog's schema, and reports in a folder."""

    schema_name: str = Field(alias="schema")
    files: str


class Settings(Section):
    """Everything that describes one analysis."""

    name: str
    output: str | CatalogOutput | None = None
    as_of: date | None = None
    keep: int | Literal["all"] = "all"
    edges: Edges | None = None
    realized_edges: Edges | None = None
    assignment: Assignment | None = None
    outcomes: Outcomes | None = None
    population: Population | None = None
    amazon: Amazon | None = None
    quantile_strata: int | None = Field(None, ge=2, le=1000)
    estimators: tuple[Estimator, ...] | Literal["auto"] = "auto"
    form: Form = "corrected"
    headline: Estimator | None = None
    inference: Inference = Inference()
    decision: Decision | None = None
    plan: Plan | None = None
    collect_limit: int = Field(200_000, ge=0)
    spark: dict[str, str] = Field(default_factory=dict)

    @property
    def is_experiment(self) -> bool:
        """Whether the chance of treatment is known."""
        return self.assignment is not None and self.assignment.probability != "unknown"

    @property
    def has_graph(self) -> bool:
        return self.edges is not None or self.amazon is not None

    @property
    def has_periods(self) -> bool:
        return self.outcomes is not None and self.outcomes.period is not None

    @property
    def strata(self) -> int | None:
        return self.quantile_strata or (10 if self.amazon else None)

    @property
    def aggregates(self) -> dict[str, Metric]:
        """The metrics that aggregate events; empty where the outcomes hold one row per unit."""
        return self.outcomes.metrics if self.outcomes and isinstance(self.outcomes.metrics, dict) else {}

    @property
    def ratios(self) -> dict[str, tuple[str, str]]:
        return {name: metric.ratio for name, metric in self.aggregates.items() if metric.ratio}

    @property
    def unit_metrics(self) -> tuple[str, ...]:
        """The metrics that have a value for each unit: all but the ratios."""
        if self.outcomes is None:
            return AMAZON_METRICS
        ratios = self.ratios
        return tuple(name for name in self.outcomes.metrics if name not in ratios)

    @property
    def confounders(self) -> tuple[str, ...]:
        if self.amazon:
            return (AMAZON_CONFOUNDER,)
        return self.assignment.confounders if self.assignment else ()

    def chosen_estimators(self, treated_arms: int) -> tuple[str, ...]:
        """The estimators to run, with `auto` spelled out."""
        if self.estimators != "auto":
            return tuple(self.estimators)
        chosen = [] if self.realized_edges or treated_arms > 1 else list(THE_EIGHT)
        if self.is_experiment:
            chosen.append("erl")
            if self.outcomes and self.outcomes.diversion_unit:
                chosen.append("direct")
        return tuple(chosen)

    def chosen_headline(self, estimators: tuple[str, ...]) -> str | None:
        """The estimator to lead with. Where the default is not run, the most trusted one that is."""
        preferred = ("erl", "dd_gam", "dd_tsls", "gam", "model", "tsls", "ipw_boost", "ipw")
        candidates = (self.headline, *preferred, "exact_dd", "exact_ipw", "exact_model")
        return next((name for name in candidates if name in estimators), None)
