"""What an analysis found."""

from __future__ import annotations

import json
from datetime import date
from functools import cached_property
from typing import TYPE_CHECKING

import pandas as pd
from pyspark.sql import DataFrame

from bipartite_spark.errors import BipartiteError
from bipartite_spark.network.inputs import Facts
from bipartite_spark.settings import Settings
from bipartite_spark.storage.run import Run
from bipartite_spark.terminal import as_text, result_view

if TYPE_CHECKING:
    from bipartite_spark.passes.analysis import Analysis
    from bipartite_spark.report import Plots, Tables


class Result:
    """One run of one analysis. Small tables are pandas frames, and large ones are Spark DataFrames."""

    def __init__(self, run: Run, settings: Settings | None = None) -> None:
        self._run, self._settings = run, settings
        self.name: str = run.key.name
        self.as_of: date | None = run.key.as_of
        self.run_id: str = run.key.run_id
        self.estimates: pd.DataFrame = run.frame("estimates")
        self.checks: pd.DataFrame = run.frame("checks")
        self.dose_response: pd.DataFrame = run.frame("dose_response")
        self.summaries: pd.DataFrame = run.frame("summaries")
        self.report_path: str | None = None
        """Where the call that returned this result wrote the HTML report, if it did."""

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
        """The units, each with its expected exposure, its generalised propensity score and its weight."""
        settings = self._settings or Settings.from_stored(json.loads(self._run.stages["edges"]["settings"]))
        return analysis_of(self._run, settings, self.units).scores(self._run.frame("gps"))

    @cached_property
    def plot(self) -> Plots:
        """The report's figures, one method for each."""
        from bipartite_spark.report import Plots

        return Plots(self._tables)

    def to_html(self) -> str:
        """The report, as one page that needs no other file."""
        from bipartite_spark.report import write_report

        return write_report(self._tables)

    @cached_property
    def _tables(self) -> Tables:
        from bipartite_spark.report import Tables

        small = {table: self._run.frame(table) for table in ("estimates", "dose_response", "checks", "summaries")}
        return Tables(**small, runs=self._run.frame("runs"), history=self._run.history())

    def __repr__(self) -> str:
        return as_text(result_view(self.estimates, self.checks))

    def _repr_html_(self) -> str:
        from bipartite_spark.report import notebook_summary

        return notebook_summary(self._tables)


def facts_of(run: Run) -> Facts:
    """What the run's `edges` stage learnt from the sources."""
    stored = run.details("edges")["facts"]
    return Facts(**{key: tuple(value) if isinstance(value, list) else value for key, value in stored.items()})


def analysis_of(run: Run, settings: Settings, units: DataFrame) -> Analysis:
    """The analysis of a run that has finished its `units` stage."""
    from bipartite_spark.network.units import UnitTable
    from bipartite_spark.passes.analysis import Analysis
    from bipartite_spark.stats.layout import Layout

    table = UnitTable(units, Layout.model_validate(run.details("units")["layout"]))
    return Analysis(settings, table, run.rows("diversion_units"), facts_of(run))
