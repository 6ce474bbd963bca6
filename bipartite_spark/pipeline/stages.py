"""The four stages, each from what the run holds to what it holds next."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd
from pyspark.sql import DataFrame

from bipartite_spark.errors import BipartiteError
from bipartite_spark.pipeline.checking import all_faults_together
from bipartite_spark.pipeline.earlier_graphs import GraphFinder
from bipartite_spark.result import unit_table
from bipartite_spark.settings import Settings
from bipartite_spark.sources.validation import Validator
from bipartite_spark.stages.edges.stage import read_inputs
from bipartite_spark.stages.inputs import InputMetadata, Inputs
from bipartite_spark.stages.units.stage import build_units
from bipartite_spark.storage.run import Run, now
from bipartite_spark.tables import ON_REQUEST

if TYPE_CHECKING:
    from bipartite_spark.stages.estimation import Estimation


class PartialRun:
    """A run between two stages. It shows the tables made so far, and is what the next step takes.

    Get one from `build_edges`, and pass it to `build_units`, `fit_gps` and `estimate` in turn.

    Attributes:
        settings (Settings): The settings of the run.
        run_id (str): The id under which the run's rows are stored.

    Example:
        ```python
        work = bp.build_edges("badge.yaml")
        print(work.edges.count())
        result = bp.estimate(bp.fit_gps(bp.build_units(work)))
        ```
    """

    def __init__(self, settings: Settings, run: Run) -> None:
        self.settings, self._run = settings, run
        self.run_id = run.key.run_id

    @property
    def edges(self) -> DataFrame:
        """The graph: the weighted links between outcome units and diversion units."""
        return self._run.rows("edges")

    @property
    def diversion_units(self) -> DataFrame:
        """One row for each diversion unit and period, with its treatment."""
        return self._run.rows("diversion_units")

    @property
    def outcomes(self) -> DataFrame:
        """One row for each outcome unit and period, with its metrics as read from the sources."""
        return self._run.rows("outcomes")

    @property
    def units(self) -> DataFrame:
        """One row for each outcome unit and period, with its exposure. It is there after `build_units`."""
        self._require("units")
        return self._run.rows("units")

    @property
    def gps(self) -> pd.DataFrame:
        """The fitted models of exposure. They are there after `fit_gps`."""
        self._require("gps")
        return self._run.frame("gps")

    def __repr__(self) -> str:
        return f"<run {self.run_id!r} of {self.settings.name!r}, after {', '.join(self._run.stages)}>"

    @cached_property
    def _analysis(self) -> Estimation:
        """One for both of the last stages, so that small inputs are collected once."""
        # Imported late, so that a fault in the sources does not wait for the mathematics to load.
        from bipartite_spark.stages.estimation import Estimation

        return Estimation(self.settings, unit_table(self._run, self.units), self.diversion_units, _metadata(self._run))

    def _require(self, stage: str) -> None:
        if stage not in self._run.stages:
            step = {"units": "build_units", "gps": "fit_gps"}[stage]
            raise BipartiteError(f"This run has no `{stage}` yet. Call {step} first.")


def _metadata(run: Run) -> InputMetadata:
    stored: dict[str, Any] = run.details("edges")["facts"]
    stored.update((key, tuple(value)) for key, value in list(stored.items()) if isinstance(value, list))
    return InputMetadata(**stored)


def _edges(work: PartialRun, run: Run) -> None:
    graphs = GraphFinder(run)
    with all_faults_together(work.settings, run.spark):
        inputs = read_inputs(work.settings, run.spark, run.materialize, Validator(), graphs.find)
    counts = {table: getattr(inputs, table).count() for table in ("edges", "diversion_units", "outcomes")}
    details = {"facts": asdict(inputs.metadata), **graphs.details(inputs, work.settings, counts["edges"])}
    run.finish("edges", work.settings, run.started, counts, details, inputs.metadata.input_versions)


def _units(work: PartialRun, run: Run) -> None:
    started = now()
    inputs = Inputs(work.edges, work.diversion_units, work.outcomes, _metadata(run))
    with all_faults_together(work.settings, run.spark, inputs):
        layout = build_units(inputs, work.settings, run.materialize, Validator()).layout
    run.finish("units", work.settings, started, {"units": layout.rows}, {"layout": layout.model_dump(mode="json")}, {})


def _gps(work: PartialRun, run: Run) -> None:
    started = now()
    gps = work._analysis.fit_gps()
    run.save("gps", gps)
    run.finish("gps", work.settings, started, {"gps": len(gps)}, {}, {})


def _estimates(work: PartialRun, run: Run) -> None:
    started = now()
    findings = work._analysis.estimate(work.gps)
    small = {table: getattr(findings, table) for table in ("dose_response", "checks", "summaries")}
    # Settings that ask for such a table had its place checked before the run began. Segments alone, which are older
    # than `contrasts`, must still run where the user keeps something else under that name.
    small |= {table: rows for table in ON_REQUEST if len(rows := getattr(findings, table)) and run.can_write(table)}
    run.put("replicates", work._analysis.replicate_rows(findings))
    for table, rows in small.items():
        run.save(table, rows)
    run.commit(findings.estimates)
    counts = {table: len(rows) for table, rows in {**small, "estimates": findings.estimates}.items()}
    run.finish("estimates", work.settings, started, counts, {}, {})
    run.tidy(None if work.settings.keep == "all" else work.settings.keep)


STEPS: dict[str, Callable[[PartialRun, Run], None]] = {
    "edges": _edges,
    "units": _units,
    "gps": _gps,
    "estimates": _estimates,
}
