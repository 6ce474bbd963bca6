"""The `gps` and `estimates` stages on the stored units."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from bipartite_spark.errors import Fault, InputError
from bipartite_spark.network.inputs import Facts
from bipartite_spark.network.units import UnitTable
from bipartite_spark.passes.batches import read_units, select_diversion_units, unit_columns
from bipartite_spark.passes.dataset import SparkDataset
from bipartite_spark.settings import Settings
from bipartite_spark.stats import analysis
from bipartite_spark.stats.findings import Findings, Rows, frame, label
from bipartite_spark.stats.gps_results import Gps
from bipartite_spark.stats.options import Options
from bipartite_spark.stats.scores import ExposureModel, Scores
from bipartite_spark.tables import COLUMNS


class Analysis:
    """Small data is collected once, however many stages use it."""

    def __init__(self, settings: Settings, units: UnitTable, diversion_units: DataFrame, facts: Facts) -> None:
        self._units, self._facts = units, facts
        self._options = Options.of(settings, len(units.layout.arms))
        diversion = select_diversion_units(diversion_units, facts, settings)
        self._data = SparkDataset(units.rows, diversion, units.layout, settings.collect_limit)

    def fit_gps(self) -> pd.DataFrame:
        """The rows of `gps`."""
        rows = [
            {"model": kind, "segment": label(segment), "parameters": model.model_dump_json()}
            for segment, models in analysis.fit_exposure_models(self._data, self._options).items()
            for kind, model in models.items()
        ]
        return frame("gps", rows)

    def estimate(self, gps: pd.DataFrame) -> Findings:
        return self._findings(analysis.estimate_effects(self._data, self._options, _models(gps, self._units)))

    def describe(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The checks and summaries of the graph."""
        findings = self._findings(analysis.describe(self._data))
        return findings.checks, findings.summaries

    def _findings(self, rows: Rows) -> Findings:
        for summary, values in self._facts.summaries.items():
            rows.summarise(summary, values)
        return Findings.of(rows)

    def replicate_rows(self, findings: Findings) -> DataFrame:
        """The rows of `replicates`. Each estimate's travel as one block of doubles, which a task unpacks."""
        keys = [name for name, kind in COLUMNS["replicates"].items() if kind == "string"]
        blocks = [
            (*(row.get(key) for key in keys), bytearray(row["estimate"].tobytes())) for row in findings.replicates
        ]
        schema = ", ".join(f"{key} string" for key in keys)
        packed = self._units.rows.sparkSession.createDataFrame(blocks, f"{schema}, block binary")

        def unpack(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            for batch in batches:
                for row in range(batch.num_rows):
                    values = np.frombuffer(batch.column("block")[row].as_py())
                    found = np.flatnonzero(np.isfinite(values))
                    columns = [batch.column(key).take(np.full(len(found), row)) for key in keys]
                    numbers = [pa.array(found, pa.int32()), pa.array(values[found])]
                    yield pa.RecordBatch.from_arrays([*columns, *numbers], names=list(COLUMNS["replicates"]))

        return packed.mapInArrow(unpack, f"{schema}, replicate int, estimate double")


def _models(gps: pd.DataFrame, units: UnitTable) -> Gps:
    stored = [(row.segment if isinstance(row.segment, str) else None, row) for row in gps.itertuples()]
    models = {
        segment: {
            row.model: ExposureModel.model_validate_json(row.parameters)
            for name, row in stored
            if name == label(segment)
        }
        for segment in (None, *units.layout.segments)
    }
    return models if stored else {}


def scores(units: UnitTable, gps: pd.DataFrame) -> DataFrame:
    """The units with `predicted_exposure`, `gps` and `weight`, and the same from the trees with `_boosted`.

    The weight is that of `ipw` or `ipw_boost`, or else of the weighted estimator that was run. It is null if none was.
    """
    models, layout = _models(gps, units).get(None), units.layout
    if not models:
        raise InputError(Fault("estimators", "no exposure model was fitted", "Add a GPS estimator, such as ipw."))
    suffixes = {kind: "" if kind == "linear" else "_boosted" for kind in models}
    names = [f"{name}{suffix}" for suffix in suffixes.values() for name in ("predicted_exposure", "gps", "weight")]

    def score(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in (batch for batch in batches if batch.num_rows):
            columns, own = [batch.column("unit")], read_units(batch, layout)
            for model in models.values():
                scored, nothing = Scores(own, model), pa.nulls(len(own), pa.float64())
                if model.no_answer:
                    columns += [nothing] * 3
                    continue
                weighting = next((kind for kind in ("stabilised", "balanced", "capped") if kind in model.weights), None)
                weights = pa.array(scored.weights(weighting)) if weighting else nothing
                columns += [pa.array(scored.predicted), pa.array(scored.density(own.dose)), weights]
            yield pa.RecordBatch.from_arrays(columns, names=["unit", *names])

    identity = F.to_json(F.struct("outcome_unit", "period")).alias("unit")
    selected = units.rows.select(identity, *unit_columns(layout, frozenset()))
    scored = selected.mapInArrow(score, ", ".join(["unit string", *(f"{name} double" for name in names)]))
    return units.rows.select("*", identity).join(scored, "unit", "inner").drop("unit")
