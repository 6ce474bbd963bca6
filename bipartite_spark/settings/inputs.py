"""The blocks of the settings that say where the data is and what its columns mean.

`fields` puts them into the settings. `sources` opens each `Source`, and the stages select the columns that the blocks
name. docs/settings.md explains each key.
"""

from __future__ import annotations

import math
import os
import re
from collections.abc import Mapping
from datetime import date, datetime
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict, Discriminator, Field, create_model, model_validator

from bipartite_spark.metrics import METRIC_KINDS, Argument, MetricKind, listed_kinds
from bipartite_spark.settings.values import (
    BRANCH,
    Fraction,
    Location,
    Moment,
    OptionMap,
    Several,
    Share,
    Text,
    Window,
    between,
    branch,
)


class Section(BaseModel):
    """A block of settings: unknown keys are errors, and a key set to null counts as left out."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, arbitrary_types_allowed=True, allow_inf_nan=False, defer_build=True
    )

    @model_validator(mode="before")
    @classmethod
    def _without_nulls(cls, given: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        # Where null is the default it stays set, since `realized_edges` uses it to undo a key of `edges`.
        fields = cls.model_fields
        return {
            key: value
            for key, value in given.items()
            if value is not None or key not in fields or fields[key].default is None
        }

    def given(self) -> dict[str, Any]:
        """The keys that were set, as they are written, with their values."""
        fields = type(self).model_fields
        return {fields[key].alias or key: value for key, value in self if key in self.model_fields_set}


def is_frame(value: Any) -> bool:
    """Whether this is a DataFrame of Spark or pandas, told without importing either."""
    return any(
        kind.__name__ == "DataFrame" and kind.__module__.startswith(("pyspark.sql", "pandas"))
        for kind in type(value).__mro__
    )


class Source(Section):
    """Where rows come from. Exactly one of `path`, `table` and `frame` is set."""

    path: Location | None = None
    format: Literal["csv", "tsv", "json", "parquet", "delta"] | None = None
    options: OptionMap = Field(default_factory=dict, repr=False)
    table: Text | None = None
    frame: Any = Field(None, repr=False)

    @model_validator(mode="before")
    @classmethod
    def _spelled_out(cls, given: Any) -> Any:
        if isinstance(given, str | os.PathLike):
            return {"path": given}
        if is_frame(given):
            return {"frame": given}
        if not isinstance(given, Mapping | Source):
            raise ValueError("must be a path, a map with `path` or `table`, or a Spark or pandas DataFrame")
        return given

    @model_validator(mode="after")
    def _one_origin(self) -> Source:
        if sum(origin is not None for origin in (self.path, self.table, self.frame)) != 1:
            raise ValueError("needs exactly one of `path` and `table`")
        if self.frame is not None and not is_frame(self.frame):
            raise ValueError("`frame` must be a Spark or pandas DataFrame")
        if self.format and self.path is None:
            raise ValueError("`format` applies only to a `path`")
        if self.options and self.frame is not None:
            raise ValueError("`options` do not apply to a DataFrame")
        return self


class SourceBlock(Section):
    """A source, and which of its rows count."""

    source: Source
    where: Text | None = None
    time: Text | None = None
    window: Window | None = None


class Edges(SourceBlock):
    """The block `edges` or `realized_edges`: rows that each link an outcome unit to a diversion unit."""

    outcome_unit: Text
    diversion_unit: Text
    weight: Text | None = None
    repeats: Literal["sum", "once"] = "sum"
    normalize: bool = False
    period: Text | None = None
    market: Text | None = None
    market_source: Source | None = None


Chance = Annotated[Fraction, between(0, 1, with_low=True, with_high=True)]
Stages = Annotated[dict[Moment, Chance], AfterValidator(lambda stages: dict(sorted(stages.items())))]


def _probability_kind(value: Any) -> str:
    if isinstance(value, Mapping):
        is_dated = [isinstance(key, date) or re.match(r"\d{4}-\d\d-\d\d", str(key)) for key in value]
        return BRANCH + ("stages" if is_dated and all(is_dated) else "arms")
    # "50%" is a number, and "0,5" a mistyped one. Neither is a column.
    is_column = isinstance(value, str) and not re.fullmatch(r"[\d\s.,%/+-]+([eE][+-]?\d+)?", value)
    return BRANCH + ("column" if is_column else "fixed")


class Assignment(SourceBlock):
    """The block `assignment`: each diversion unit's treatment, and how it was drawn.

    `probability` is a number, a map from arm to number, a map from the start of each stage of a ramp to its number, a
    column's name, or the word `unknown` for observational data.
    """

    diversion_unit: Text
    treatment: Text
    probability: Annotated[
        Annotated[Share, branch("fixed")]
        | Annotated[Text, branch("column")]
        | Annotated[dict[Text, Chance], Field(min_length=1), branch("arms")]
        | Annotated[Stages, branch("stages")],
        Discriminator(_probability_kind),
    ]
    control: Text | None = None
    cluster: Text | None = None
    block: Text | None = None
    confounders: Several[Text] = ()
    unlisted: Literal["refuse", "outside"] = "refuse"
    period: Text | None = None
    since: Text | None = None
    conflicts: Literal["refuse", "outside"] = "refuse"
    adopted: Text | None = None
    segments: Several[Text] = ()

    @property
    def stages(self) -> dict[datetime, float]:
        """For a ramp, the chance of being treated from the start of each stage, in order. Otherwise empty."""
        given = self.probability if isinstance(self.probability, dict) else {}
        return {start: chance for start, chance in given.items() if isinstance(start, datetime)}

    @property
    def arm_chances(self) -> dict[str, float]:
        """The chance of each arm, where `probability` is a map of arms. Otherwise empty."""
        given = self.probability if isinstance(self.probability, dict) else {}
        return {arm: chance for arm, chance in given.items() if isinstance(arm, str)}


_ARGUMENT_FIELDS: dict[Argument, Any] = {
    "number column": (Text | None, None),
    "id column": (Text | None, None),
    "condition": (Text | None, None),
    "flag": (bool, False),
    "two metrics": (tuple[Text, Text] | None, None),
}
_KindKeys: Any = create_model(
    "_KindKeys", __base__=Section, **{name: _ARGUMENT_FIELDS[kind.argument] for name, kind in METRIC_KINDS.items()}
)


class Metric(_KindKeys):
    """An aggregate of events. It has a key for each of `METRIC_KINDS`, such as `sum`, and exactly one is set."""

    where: Text | None = None
    winsorize: Annotated[Fraction, between(0.5, 1)] | None = None
    window: Window | None = None
    better: Literal["higher", "lower"] = "higher"
    unit: Text | None = None

    @property
    def kind(self) -> MetricKind:
        """The kind whose key is set."""
        return next(kind for name, kind in METRIC_KINDS.items() if getattr(self, name))

    @property
    def argument(self) -> Any:
        """What that key holds."""
        return getattr(self, self.kind.name)

    @model_validator(mode="after")
    def _one_aggregate(self) -> Metric:
        if sum(bool(getattr(self, name)) for name in METRIC_KINDS) != 1:
            raise ValueError(f"needs exactly one of {listed_kinds('and')}")
        if any(getattr(self, key) for key in self.kind.refuses):
            raise ValueError(self.kind.refusal)
        return self


def _is_list_of_windows(value: Any) -> bool:
    return isinstance(value, list | tuple) and any(isinstance(part, list | tuple) for part in value)


Before = Annotated[
    Annotated[Window, branch("one")] | Annotated[tuple[Window, ...], branch("several")],
    Discriminator(lambda value: BRANCH + ("several" if _is_list_of_windows(value) else "one")),
]


class Outcomes(SourceBlock):
    """The block `outcomes`: what is measured on the outcome units.

    `metrics` lists ready columns, with one row for each unit, or maps names to aggregates of events.
    """

    outcome_unit: Text
    metrics: Annotated[
        Annotated[Several[Text], branch("columns")] | Annotated[dict[Text, Metric], branch("events")],
        Discriminator(lambda value: BRANCH + ("events" if isinstance(value, Mapping) else "columns")),
    ]
    before: Before | None = None
    covariates: Several[Text] = ()
    segments: Several[Text] = ()
    missing: Literal["refuse", "zero", "drop"] = "refuse"
    diversion_unit: Text | None = None
    exposure: Text | None = None
    period: Text | None = None
    market: Text | None = None
    weight: Text | None = None
    timeline: Literal["day", "week"] | None = None

    @property
    def aggregates(self) -> dict[str, Metric]:
        """The metrics that aggregate events; empty where the source holds one row for each unit."""
        return self.metrics if isinstance(self.metrics, dict) else {}

    @property
    def lists_earlier_windows(self) -> bool:
        """Whether `before` is a list of windows, even of one, which turns on the regression weights by size."""
        return _is_list_of_windows(self.before)

    @property
    def earlier_windows(self) -> tuple[Window, ...]:
        """The windows of `before`, however it is written, oldest first."""
        given: Any = self.before
        windows = given if self.lists_earlier_windows else [given] if given else []
        return tuple(sorted(windows, key=lambda window: window[1].timestamp() if window[1] else math.inf))


class Population(SourceBlock):
    """The block `population`: the outcome units to analyse, including any without edges or events."""

    outcome_unit: Text
    covariates: Several[Text] = ()
    segments: Several[Text] = ()
    weight: Text | None = None


class Amazon(Section):
    """The block `amazon`: review and product files, which take the place of edges, assignment and outcomes."""

    reviews: Source
    metadata: Source
    category: Text
    unranked: Literal["zero", "drop"] = "zero"
