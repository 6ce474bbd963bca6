"""The top-level keys of the settings, and what follows from them.

Each key is checked here by itself. `rules` reads these fields to check them against each other, and `model.Settings` is
the class that does both.
"""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from typing import Annotated, Literal

from pydantic import AfterValidator, Discriminator, Field, ValidationError

from bipartite_spark.errors import Fault, InputError
from bipartite_spark.estimators import HEADLINE_ORDER, Estimator, Form, Obstacle, Restriction, names_where
from bipartite_spark.settings.analysis import Decision, EstimatorName, Inference, PlanSettings
from bipartite_spark.settings.inputs import (
    Amazon,
    Assignment,
    Edges,
    Metric,
    Outcomes,
    Population,
    Section,
    Source,
    SourceBlock,
)
from bipartite_spark.settings.values import (
    BRANCH,
    Day,
    Location,
    OptionMap,
    Several,
    Share,
    Text,
    Whole,
    absolute,
    branch,
)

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


def checked_output(output: str | os.PathLike[str] | Mapping[str, str] | CatalogOutput) -> str | CatalogOutput:
    """An `output` that is given by itself, and not within settings, as the settings would hold it.

    Raises:
        InputError: If it is neither a place nor a catalog's schema with a place for files.
    """
    if isinstance(output, str | os.PathLike):
        return absolute(os.fspath(output))
    try:
        return CatalogOutput.model_validate(output)
    except ValidationError:
        raise InputError(Fault("output", "must be a folder, a URI or {schema: catalog.schema, files: DIR}")) from None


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
OutcomeBlocks = Annotated[
    Annotated[Outcomes, branch("one")]
    | Annotated[
        tuple[Outcomes, ...],
        Field(min_length=1),
        AfterValidator(lambda blocks: blocks if blocks[1:] else blocks[0]),
        branch("several"),
    ],
    Discriminator(lambda value: BRANCH + ("several" if isinstance(value, list | tuple) else "one")),
]


class SettingsFields(Section):
    """The keys of `Settings`, each of the right type but not yet checked against the others."""

    name: Text
    extends: Several[Text] = ()
    """Always empty once the settings are made, since those files have been merged in."""
    output: Output | None = None
    as_of: Day | None = None
    keep: Retention = "all"
    edges: Edges | None = None
    realized_edges: Edges | None = None
    assignment: Assignment | None = None
    outcomes: OutcomeBlocks | None = None
    population: Population | None = None
    amazon: Amazon | None = None
    quantile_strata: Whole | None = Field(None, ge=2, le=1000)
    estimators: Estimators = "auto"
    form: Form = "corrected"
    headline: EstimatorName | None = None
    estimand: Literal["total", "typical"] = "total"
    dominant_units: Literal["warn", "set_aside"] = "warn"
    rollout: Several[Share] = ()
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
    def outcome_blocks(self) -> dict[str, Outcomes]:
        """Each block of `outcomes` under its place in the settings: `outcomes`, or `outcomes.0` and so on in a list."""
        if isinstance(self.outcomes, tuple):
            return {f"outcomes.{place}": block for place, block in enumerate(self.outcomes)}
        return {"outcomes": self.outcomes} if self.outcomes else {}

    @property
    def first_outcomes(self) -> Outcomes | None:
        """The only block of `outcomes`, or the first of a list."""
        return next(iter(self.outcome_blocks.values()), None)

    @property
    def source_blocks(self) -> dict[str, SourceBlock]:
        """Every block that has a source, under its place in the settings."""
        blocks = {key: getattr(self, key) for key in ("edges", "realized_edges", "assignment")}
        blocks |= self.outcome_blocks | {"population": self.population}
        return {key: block for key, block in blocks.items() if block}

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
        return any(block.period for block in self.outcome_blocks.values())

    @property
    def has_markets(self) -> bool:
        """Whether an outcome unit has a row for each market."""
        return self.edges is not None and self.edges.market is not None

    @property
    def has_earlier(self) -> bool:
        """Whether any metric is also measured before the test."""
        return any(block.before for block in self.outcome_blocks.values())

    @property
    def earlier_windows(self) -> int:
        """The most windows in a list of `before`, or 0 where no block has such a list."""
        listing = [block for block in self.outcome_blocks.values() if block.lists_earlier_windows]
        return max((len(block.earlier_windows) for block in listing), default=0)

    @property
    def has_weights(self) -> bool:
        """Whether outcome units have weights, as in a survey."""
        return any(block and block.weight for block in (*self.outcome_blocks.values(), self.population))

    @property
    def timeline(self) -> Literal["day", "week"] | None:
        """The step of the effects over time, if any block asks for them."""
        return next((block.timeline for block in self.outcome_blocks.values() if block.timeline), None)

    @property
    def strata(self) -> int | None:
        """How many strata exposure is cut into, or None if it keeps its own scale."""
        return self.quantile_strata or (10 if self.amazon else None)

    @property
    def aggregates(self) -> dict[str, Metric]:
        """The metrics that aggregate events; empty where the outcomes hold one row per unit."""
        return {name: metric for block in self.outcome_blocks.values() for name, metric in block.aggregates.items()}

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
        return tuple(name for block in self.outcome_blocks.values() for name in block.metrics if name not in ratios)

    @property
    def totalled_metrics(self) -> tuple[str, ...]:
        """The metrics whose events name their diversion unit, so that those units have totals of them."""
        naming = [block for block in self.outcome_blocks.values() if block.diversion_unit]
        return tuple(name for name in self.unit_metrics if any(name in block.metrics for block in naming))

    @property
    def confounders(self) -> tuple[str, ...]:
        """The diversion units' columns that the exposure models adjust for."""
        if self.amazon:
            return (AMAZON_CONFOUNDER,)
        return self.assignment.confounders if self.assignment else ()

    @property
    def has_diversion_totals(self) -> bool:
        """Whether some events name their diversion unit, so that those units have totals of their own."""
        return any(block.diversion_unit for block in self.outcome_blocks.values())

    @property
    def restrictions(self) -> tuple[Restriction, ...]:
        """The settings in use that only some estimators honour."""
        in_use: dict[Restriction, object] = {
            "edges.market": self.has_markets,
            "outcomes.weight": self.has_weights,
            "assignment.since": self.assignment and self.assignment.since,
            "estimand: typical": self.estimand == "typical",
            "dominant_units: set_aside": self.dominant_units == "set_aside",
        }
        return tuple(name for name, is_used in in_use.items() if is_used)

    @property
    def obstacles(self) -> tuple[Obstacle, ...]:
        """The settings in use that some estimators refuse."""
        in_use: dict[Obstacle, object] = {
            "assignment.block": self.assignment and self.assignment.block,
            "period": self.has_periods,
            "quantile_strata": self.quantile_strata,
        }
        return tuple(name for name, is_used in in_use.items() if is_used)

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
                and set(self.restrictions) <= set(estimator.honours)
                and not set(self.obstacles) & set(estimator.refuses)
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
        elif key == "outcomes" and part:
            for place, block in enumerate(part):
                yield from _sources(block, f"{key}.{place}.")
