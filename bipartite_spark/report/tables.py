"""The stored rows that a report is drawn from, and the ways it looks things up in them."""

from __future__ import annotations

import json
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from bipartite_spark.stats.slope_notes import without_slope_notes

if TYPE_CHECKING:
    from bipartite_spark.stats.engine.layout import Layout

Row = Any
"""A row of a table, as `itertuples` gives it."""

Subject = tuple[str, str | None]
"""A metric and an arm."""


@dataclass(frozen=True, eq=False)
class Tables:
    """The rows of one run. `history` has the `estimates` of every date of its name."""

    estimates: pd.DataFrame
    dose_response: pd.DataFrame
    checks: pd.DataFrame
    summaries: pd.DataFrame
    runs: pd.DataFrame
    history: pd.DataFrame

    def __post_init__(self) -> None:
        object.__setattr__(self, "estimates", without_slope_notes(self.estimates))

    @cached_property
    def stages(self) -> dict[str, Row]:
        """The last try of each stage, in the order they ran."""
        return {row.stage: row for row in self.runs.sort_values("finished", kind="stable").itertuples()}

    @cached_property
    def settings(self) -> dict[str, Any]:
        return json.loads(self.stages["edges"].settings)

    @cached_property
    def layout(self) -> Layout:
        from bipartite_spark.stats.engine.layout import Layout

        return Layout.model_validate(json.loads(self.stages["units"].details)["layout"])

    @cached_property
    def overall(self) -> pd.DataFrame:
        """The estimates for everyone, as against a segment."""
        return self.estimates[self.estimates.segment.isna()]

    @cached_property
    def headline(self) -> str | None:
        """The estimator to lead with. There is none if only biased ones were run."""
        return next(iter(self.overall.estimator[self.overall.headline]), None)

    @cached_property
    def metrics(self) -> list[str]:
        """Those that the decision rests on come first."""
        decision = self.settings["decision"]
        deciding = [decision["primary"], *decision["guardrails"]] if decision else []
        return list(dict.fromkeys([*deciding, *self.layout.metrics, *self.layout.ratios]))

    @cached_property
    def arms(self) -> list[str | None]:
        return list(self.layout.arms) if len(self.layout.arms) > 1 else [None]

    @cached_property
    def subjects(self) -> list[Subject]:
        return [(metric, arm) for metric in self.metrics for arm in self.arms]

    @cached_property
    def headline_subjects(self) -> list[Subject]:
        """Only `erl` has rows for ratios."""
        return [subject for subject in self.subjects if self.effects(subject, self.headline)]

    def effects(self, subject: Subject, estimator: str | None) -> dict[str, Row]:
        """One estimator's rows for everyone, by effect."""
        return self._effects.get((*subject, estimator), {})

    def leading(self, subject: Subject) -> Row:
        """The headline's most telling effect that has an interval, else that has a value."""
        effects = self.effects(subject, self.headline)
        rows = [effects[effect] for effect in ("relative", "launch", "marginal") if effect in effects]
        return min(rows, key=lambda row: ("ok", "unbounded", "not_estimable").index(row.status), default=None)

    def by_date(self, subject: Subject, like: Row) -> pd.DataFrame:
        """The same estimator's estimates of the same effect, on every date."""
        rows = rows_about(self._dated, subject)
        same = (rows.estimator == like.estimator) & (rows.effect == like.effect)
        return rows[same & (rows.form.fillna("") == (text_or_none(like.form) or ""))].sort_values("as_of")

    def largest_segments(self, most: int) -> list[str]:
        """In the order of the settings. Size decides, since choosing by effect would show the flukes."""
        largest = sorted(self.layout.segments, key=lambda segment: -segment.rows)[:most]
        return [segment.label for segment in self.layout.segments if segment in largest]

    @cached_property
    def weighted(self) -> list[str]:
        """The estimators that have weights."""
        return [row.estimator for row in self.checks_named("overlap")]

    def summary(self, summary: str) -> dict[str, float]:
        return self._summaries.get(summary, {})

    def keyed_summary(self, summary: str, *leading: str) -> dict[tuple[Any, ...], float]:
        """A summary whose keys are JSON arrays: the entries that start with `leading`, by the rest of their key."""
        start = json.dumps(leading)[:-1] + ", " * bool(leading)
        return {
            tuple(json.loads(key)[len(leading) :]): value
            for key, value in self.summary(summary).items()
            if key.startswith(start)
        }

    def checks_named(self, *checks: str) -> list[Row]:
        return list(self.checks[self.checks.check.isin(checks)].itertuples())

    @cached_property
    def _dated(self) -> pd.DataFrame:
        rows = self.history
        return rows[rows.segment.isna() & rows.as_of.notna() & (rows.status != "not_estimable")]

    @cached_property
    def _effects(self) -> dict[tuple[str, str | None, str | None], dict[str, Row]]:
        effects: dict[tuple[str, str | None, str | None], dict[str, Row]] = {}
        for row in self.overall.itertuples():
            effects.setdefault((row.metric, text_or_none(row.arm), row.estimator), {})[row.effect] = row
        return effects

    @cached_property
    def _summaries(self) -> dict[str, dict[str, float]]:
        summaries: dict[str, dict[str, float]] = {}
        for summary, key, value in zip(self.summaries.summary, self.summaries.key, self.summaries.value, strict=True):
            summaries.setdefault(summary, {})[key] = value
        return summaries


def text_or_none(cell: object) -> str | None:
    """pandas holds a null text as None or as NaN."""
    return cell if isinstance(cell, str) else None


def rows_about(rows: pd.DataFrame, subject: Subject) -> pd.DataFrame:
    metric, arm = subject
    return rows[(rows.metric == metric) & (rows.arm.isna() if arm is None else rows.arm == arm)]


def has_answer(row: Row | None) -> bool:
    return row is not None and row.status != "not_estimable"
