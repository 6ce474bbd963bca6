"""The `gps` and `estimates` stages: they run the mathematics of `stats` on the stored units.

`pipeline` calls `Estimation`, and stores the rows that it returns.
"""

from __future__ import annotations

import pandas as pd
from pyspark.sql import DataFrame

from bipartite_spark.settings import Settings
from bipartite_spark.spark.passes.dataset import SparkDataset
from bipartite_spark.stages.diversion_units import select_diversion_units
from bipartite_spark.stages.inputs import InputMetadata, UnitTable
from bipartite_spark.stats import analysis
from bipartite_spark.stats.gps.scores import ExposureModel
from bipartite_spark.stats.intervals.gps_results import Gps
from bipartite_spark.stats.options import Options
from bipartite_spark.stats.results import ResultRows, ResultTables, segment_label, table_frame
from bipartite_spark.storage.frames import no_rows
from bipartite_spark.tables import COLUMNS


class Estimation:
    """The last two stages of one run. They share a dataset, so that small data is collected only once.

    Args:
        settings: The analysis.
        units: What the `units` stage made.
        diversion_units: The table of that name.
        metadata: What the `edges` stage learnt.
    """

    def __init__(
        self, settings: Settings, units: UnitTable, diversion_units: DataFrame, metadata: InputMetadata
    ) -> None:
        self._units, self._metadata = units, metadata
        self._options = Options.of(settings, len(units.layout.arms))
        diversion = select_diversion_units(diversion_units, metadata, settings, units.layout)
        self._data = SparkDataset(units.rows, diversion, units.layout, settings.collect_limit)

    def fit_gps(self) -> pd.DataFrame:
        """Fit the exposure models that the estimators need, and return them as the rows of the table `gps`."""
        rows = [
            {"model": kind, "segment": segment_label(segment), "parameters": model.model_dump_json()}
            for segment, models in analysis.fit_exposure_models(self._data, self._options).items()
            for kind, model in models.items()
        ]
        return table_frame("gps", rows)

    def estimate(self, gps: pd.DataFrame) -> ResultTables:
        """Estimate every effect and run the checks, given the rows that `fit_gps` returned."""
        return self._result_tables(
            analysis.estimate_effects(self._data, self._options, stored_models(gps, self._units))
        )

    def describe(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The tables `checks` and `summaries` as far as they need no estimate."""
        tables = self._result_tables(analysis.describe(self._data))
        return tables.checks, tables.summaries

    def _result_tables(self, rows: ResultRows) -> ResultTables:
        for summary, values in self._metadata.summaries.items():
            rows.summarise(summary, values)
        return ResultTables.of(rows)

    def replicate_rows(self, tables: ResultTables) -> DataFrame:
        """The rows of `replicates`. Each estimate's travel as one text, which Spark unpacks without starting Python."""
        spark = self._units.rows.sparkSession
        if not tables.replicates:
            return no_rows(spark, "replicates")
        keys = [name for name, kind in COLUMNS["replicates"].items() if kind == "string"]
        blocks = [(*map(row.get, keys), " ".join(map(repr, row["estimate"].tolist()))) for row in tables.replicates]
        texts = pd.DataFrame(blocks, columns=[*keys, "block"])
        packed = spark.createDataFrame(texts, ", ".join(f"{name} string" for name in texts))
        rows = packed.selectExpr(*keys, "posexplode(split(block, ' ')) as (replicate, text)")
        finite = rows.where("text not in ('nan', 'inf', '-inf')")
        return finite.selectExpr(*keys, "replicate", "double(text) as estimate")


def stored_models(gps: pd.DataFrame, units: UnitTable) -> Gps:
    """The exposure models in the rows of `gps`, by segment (None for all units) and then by kind."""
    stored = [(row.segment if isinstance(row.segment, str) else None, row) for row in gps.itertuples()]
    models = {
        segment: {
            row.model: ExposureModel.model_validate_json(row.parameters)
            for name, row in stored
            if name == segment_label(segment)
        }
        for segment in (None, *units.layout.segments)
    }
    return models if stored else {}
