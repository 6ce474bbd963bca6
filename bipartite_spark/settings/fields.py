"""The top-level keys of the settings, and what follows from them.

Each key is checked here by itself. `rules` reads these fields to check them against each other, and `model.Settings` is
the class that does both.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Annotated, Literal

from pydantic import Discriminator, Field

from bipartite_spark.estimators import HEADLINE_ORDER, Estimator, Form, names_where
from bipartite_spark.settings.analysis import Decision, EstimatorName, Inference, PlanSettings
from bipartite_spark.settings.inputs import Amazon, Assignment, Edges, Metric, Outcomes, Population, Section, Source
from bipartite_spark.settings.values import BRANCH, Day, Location, OptionMap, Several, Text, Whole, branch

AMAZON_METRICS = ("spend", "ratings")
AMAZON_CONFOUNDER = "also_viewed"

Engine = Literal["auto", "embedded", "spark"]


class CatalogOutput(Section):
    """An `output` whose tables are in a catalog's schema, and whose reports are in a folder.

    Attributes:
        schema_name: The schema, as `catalog.schema`. It is given as `schema`.
        files: The folder or URI for the reports.

    Example:
        ```python
        output = bp.CatalogOutput(schema="main.bipartite", files="/Volumes/main/bipartite/files")
        ```
    """

    schema_name: Text = Field(alias="schema")
    files: Location


def _word(word: str) -> Discriminator:
    return Discriminator(lambda value: BRANCH + ("word" if isinstance(value, str) and value == word else "value"))


Output = Annotated[
    Annotated[Location, branch("folder")] | Annotated[CatalogOutput, branch("catalog")],
    Discriminator(lambda value: BRANCH + ("catalog" if isinstance(value, Mapping | CatalogOutput) else "folder")),
]
Retention = Annotated[
    Annotated[Whole, Field(ge=1), branch("value")] | Annotated[Literal["all"], branch("word")], _word("all")
]
Estimators = Annotated[
    Annotated[Several[EstimatorName], branch("value")] | Annotated[Literal["auto"], branch("word")], _word("auto")
]


class SettingsFields(Section):
    """The keys of `Settings`, each of the right type but not yet checked against the others."""

    name: Text
    output: Output | None = None
    as_of: Day | None = None
    keep: Retention = "all"
    edges: Edges | None = None
    realized_edges: Edges | None = None
    assignment: Assignment | None = None
    outcomes: Outcomes | None = None
    population: Population | None = None
    amazon: Amazon | None = None
    quantile_strata: Whole | None = Field(None, ge=2, le=1000)
    estimators: Estimators = "auto"
    form: Form = "corrected"
    headline: EstimatorName | None = None
    inference: Inference = Field(default_factory=Inference)
    decision: Decision | None = None
    plan: PlanSettings | None = None
    collect_limit: Whole = Field(200_000, ge=0)
    engine: Engine = "auto"
    spark: OptionMap = Field(default_factory=dict, repr=False)

    @property
    def sources(self) -> dict[str, Source]:
        """Every source, under the dotted name of its setting."""
        return dict(_sources(self))

    @property
    def source_paths(self) -> dict[str, str]:
        """The same for the sources that are files, folders, globs or URIs."""
        return {where: source.path for where, source in self.sources.items() if source.path}

    @property
    def is_experiment(self) -> bool:
        """Whether the chance of treatment is known."""
        return self.assignment is not None and self.assignment.probability != "unknown"

    @property
    def has_graph(self) -> bool:
        """Whether exposure comes from edges, and not from a ready column."""
        return self.edges is not None or self.amazon is not None

    @property
    def has_periods(self) -> bool:
        """Whether an outcome unit has a row for each period."""
        return self.outcomes is not None and self.outcomes.period is not None

    @property
    def strata(self) -> int | None:
        """How many strata exposure is cut into, or None if it keeps its own scale."""
        return self.quantile_strata or (10 if self.amazon else None)

    @property
    def aggregates(self) -> dict[str, Metric]:
        """The metrics that aggregate events; empty where the outcomes hold one row per unit."""
        return self.outcomes.metrics if self.outcomes and isinstance(self.outcomes.metrics, dict) else {}

    @property
    def ratios(self) -> dict[str, tuple[str, str]]:
        """Each ratio metric, with the names of its numerator and denominator."""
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
        """The diversion units' columns that the exposure models adjust for."""
        if self.amazon:
            return (AMAZON_CONFOUNDER,)
        return self.assignment.confounders if self.assignment else ()

    @property
    def has_diversion_totals(self) -> bool:
        """Whether each event names its diversion unit, so that those units have totals of their own."""
        return self.outcomes is not None and self.outcomes.diversion_unit is not None

    def chosen_estimators(self, treated_arms: int) -> tuple[str, ...]:
        """The names of the estimators to run, with `auto` spelled out.

        Args:
            treated_arms: How many arms there are besides the control, which only the data shows.
        """
        if self.estimators != "auto":
            return tuple(self.estimators)

        def can_run(estimator: Estimator) -> bool:
            return (
                (self.is_experiment or not estimator.needs_experiment)
                and (self.has_diversion_totals or not estimator.compares_diversion_units)
                and (estimator.handles_realized_edges or not self.realized_edges)
                and (estimator.handles_arms or treated_arms <= 1)
            )

        return names_where(lambda estimator: estimator.in_auto and can_run(estimator))

    def chosen_headline(self, estimators: tuple[str, ...]) -> str | None:
        """Which of these estimators to lead with: `headline`, or else the most trusted. None if none is fit to."""
        return next((name for name in (self.headline, *HEADLINE_ORDER) if name in estimators), None)


def _sources(section: Section, prefix: str = "") -> Iterator[tuple[str, Source]]:
    for key, part in section:
        if isinstance(part, Source):
            yield prefix + key, part
        elif isinstance(part, Section):
            yield from _sources(part, f"{prefix}{key}.")
