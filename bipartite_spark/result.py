"""What an analysis found, as `run`, `estimate` and `load` return it.

A `Result` reads one run's tables from `storage`, and hands them to `terminal` and `report` to be shown.
"""

from __future__ import annotations

from datetime import date
from functools import cached_property
from typing import TYPE_CHECKING

import pandas as pd
from pyspark.sql import DataFrame

from bipartite_spark.errors import BipartiteError
from bipartite_spark.stages.inputs import UnitTable
from bipartite_spark.stats.engine.layout import Layout
from bipartite_spark.storage.run import Run
from bipartite_spark.terminal import as_text, result_view

if TYPE_CHECKING:
    from bipartite_spark.report import Plots, Tables


class Result:
    """One run of one analysis. Small tables are pandas frames, and large ones are Spark DataFrames.

    Get one from `run`, `estimate` or `load`. It prints as a summary, in a terminal and in a notebook.

    Attributes:
        name: The `name` of the settings.
        as_of: The date of the result, if it has one.
        run_id: The id under which the run's rows are stored.
        estimates: Every effect with its interval. The column `headline` marks the estimator to lead with.
        checks: Every check with its verdict and message.
        dose_response: The curves of outcome against exposure.
        summaries: The counts and distributions that the report shows.
        report_path: Where the call that returned this result wrote the HTML report, if it did.

    Example:
        ```python
        result = bp.run("badge.yaml")
        print(result.estimates.query("headline")[["metric", "effect", "estimate", "ci_low", "ci_high"]])
        print(result.checks.query("verdict == 'fail'"))
        ```
    """

    def __init__(self, run: Run) -> None:
        self._run = run
        self.name: str = run.key.name
        self.as_of: date | None = run.key.as_of
        self.run_id: str = run.key.run_id
        self.estimates: pd.DataFrame = run.frame("estimates")
        self.checks: pd.DataFrame = run.frame("checks")
        self.dose_response: pd.DataFrame = run.frame("dose_response")
        self.summaries: pd.DataFrame = run.frame("summaries")
        self.report_path: str | None = None

    @property
    def timeline(self) -> pd.DataFrame:
        """The effect in each day or week, and so far. Empty without `outcomes.timeline`."""
        return self._run.optional_frame("timeline")

    @property
    def contrasts(self) -> pd.DataFrame:
        """The effects of segments of diversion units, and the differences between segments on either side."""
        return self._run.optional_frame("contrasts")

    @property
    def replicates(self) -> pd.DataFrame:
        """Every replicate of every estimate, read when first asked for."""
        return self._run.frame("replicates")

    @property
    def units(self) -> DataFrame:
        """One row for each outcome unit: its exposure, metrics and adjusters."""
        units = self._run.rows("units")
        if units.isEmpty():
            raise BipartiteError("The units of this result have been deleted, by `keep` or by a newer run.")
        return units

    def scores(self) -> DataFrame:
        """Score each outcome unit with the fitted models of exposure.

        Returns:
            The rows of `units` with `predicted_exposure`, `gps` (the generalised propensity score) and `weight`. Where
            boosted trees were fitted, their columns end in `_boosted`.

        Raises:
            BipartiteError: If no model of exposure was fitted, or the units have been deleted.

        Example:
            ```python
            result.scores().select("outcome_unit", "gps", "weight").show(5)
            ```
        """
        from bipartite_spark.stages.scores import scores

        return scores(unit_table(self._run, self.units), self._run.frame("gps"))

    @cached_property
    def plot(self) -> Plots:
        """The report's figures, one method for each."""
        from bipartite_spark.report import Plots

        return Plots(self._tables)

    def to_html(self) -> str:
        """Draw the report.

        Returns:
            One HTML page that needs no other file.

        Example:
            ```python
            Path("report.html").write_text(result.to_html(), encoding="utf-8")
            ```
        """
        from bipartite_spark.report import write_report

        return write_report(self._tables)

    @cached_property
    def _tables(self) -> Tables:
        from bipartite_spark.report import Tables

        small = {table: self._run.frame(table) for table in ("estimates", "dose_response", "checks", "summaries")}
        return Tables(
            **small,
            runs=self._run.frame("runs"),
            history=self._run.history(),
            timeline=self.timeline,
            contrasts=self.contrasts,
        )

    def __repr__(self) -> str:
        return as_text(result_view(self.estimates, self.checks, contrasts=self.contrasts))

    def _repr_html_(self) -> str:
        from bipartite_spark.report import notebook_summary

        return notebook_summary(self._tables)


def unit_table(run: Run, rows: DataFrame) -> UnitTable:
    """Pair a run's units with the layout that its `units` stage recorded.

    Args:
        run: A run whose `units` stage has finished.
        rows: That run's rows of the table `units`.

    Returns:
        The units in the form that the estimators read.
    """
    return UnitTable(rows, Layout.model_validate(run.details("units")["layout"]))
