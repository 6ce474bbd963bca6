"""One analysis, as a typed object."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Annotated, Any, Literal

from pydantic import Discriminator, Field, ValidationError, ValidationInfo, model_validator

from bipartite_spark.errors import InputError
from bipartite_spark.estimators import THE_EIGHT, Form
from bipartite_spark.settings.analysis import Decision, Estimator, Inference, PlanSettings
from bipartite_spark.settings.inputs import Amazon, Assignment, Edges, Metric, Outcomes, Population, Section, Source
from bipartite_spark.settings.messages import explain
from bipartite_spark.settings.rules import conflicts
from bipartite_spark.settings.values import BRANCH, Day, Location, Options, Several, Text, Whole, branch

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
Kept = Annotated[
    Annotated[Whole, Field(ge=1), branch("value")] | Annotated[Literal["all"], branch("word")], _word("all")
]
Estimators = Annotated[
    Annotated[Several[Estimator], branch("value")] | Annotated[Literal["auto"], branch("word")], _word("auto")
]


class Settings(Section):
    """Everything that describes one analysis, checked when it is made.

    The keyword arguments are the keys of a settings file, which docs/settings.md lists. A block may be given as a dict.

    Raises:
        InputError: With every fault in the settings.

    Example:
        ```python
        settings = bp.Settings(
            name="checkout-badge",
            edges={"source": "visits.csv", "outcome_unit": "buyer_id", "diversion_unit": "seller_id"},
            assignment={"source": "arms.csv", "diversion_unit": "seller_id", "treatment": "arm", "probability": 0.5},
            outcomes={"source": "buyers.csv", "outcome_unit": "buyer_id", "metrics": ["spend"]},
        )
        ```
    """

    name: Text
    output: Output | None = None
    as_of: Day | None = None
    keep: Kept = "all"
    edges: Edges | None = None
    realized_edges: Edges | None = None
    assignment: Assignment | None = None
    outcomes: Outcomes | None = None
    population: Population | None = None
    amazon: Amazon | None = None
    quantile_strata: Whole | None = Field(None, ge=2, le=1000)
    estimators: Estimators = "auto"
    form: Form = "corrected"
    headline: Estimator | None = None
    inference: Inference = Field(default_factory=Inference)
    decision: Decision | None = None
    plan: PlanSettings | None = None
    collect_limit: Whole = Field(200_000, ge=0)
    engine: Engine = "auto"
    spark: Options = Field(default_factory=dict, repr=False)

    @model_validator(mode="wrap")
    @classmethod
    def _all_faults_together(cls, given: Any, validate: Callable[[Any], Settings], info: ValidationInfo) -> Settings:
        if not isinstance(given, Mapping):
            return validate(given)
        given = _with_inherited_edges(given)
        only_plans = given.get("plan") is not None and given.get("assignment") is None
        planning = (info.context or {}).get("planning", only_plans)
        try:
            settings = validate(given)
        except ValidationError as error:
            # The blocks that are sound can still conflict with each other.
            faults, unsound = explain(error, cls, given)
            settings = validate({"name": "unnamed"} | {key: given[key] for key in given if key not in unsound})
            raise InputError(faults + conflicts(settings, planning, unsound)) from None
        if faults := conflicts(settings, planning):
            raise InputError(faults)
        return settings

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


def _sources(section: Section, prefix: str = "") -> Iterator[tuple[str, Source]]:
    for key, part in section:
        if isinstance(part, Source):
            yield prefix + key, part
        elif isinstance(part, Section):
            yield from _sources(part, f"{prefix}{key}.")


def _with_inherited_edges(given: Mapping[str, Any]) -> Mapping[str, Any]:
    edges, realized = given.get("edges"), given.get("realized_edges")
    edges, realized = (block.given() if isinstance(block, Edges) else block for block in (edges, realized))
    if not (isinstance(edges, Mapping) and isinstance(realized, Mapping)):
        return given
    inherited = {key: value for key, value in edges.items() if key in Edges.model_fields}
    return {**given, "realized_edges": inherited | dict(realized)}
