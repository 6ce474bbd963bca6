"""Each unit's generalised propensity score and weight, from the stored exposure models. A result offers them."""

from __future__ import annotations

from collections.abc import Iterator

import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from bipartite_spark.errors import Fault, InputError
from bipartite_spark.spark.passes.batches import read_units, unit_columns
from bipartite_spark.spark.passes.pickling import Portable
from bipartite_spark.stages.estimation import stored_models
from bipartite_spark.stages.inputs import UnitTable
from bipartite_spark.stats.gps.scores import Scores


def scores(units: UnitTable, gps: pd.DataFrame) -> DataFrame:
    """The units with `predicted_exposure`, `gps` and `weight`, and the same from the trees with `_boosted`.

    The weight is that of `ipw` or `ipw_boost`, or else of the weighted estimator that was run. It is null if none was.

    Args:
        units: What the `units` stage made.
        gps: The rows of the table `gps`.

    Raises:
        InputError: If the run fitted no exposure model.
    """
    models, layout = stored_models(gps, units).get(None), units.layout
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
    scored = selected.mapInArrow(Portable(score), ", ".join(["unit string", *(f"{name} double" for name in names)]))
    return units.rows.select("*", identity).join(scored, "unit", "inner").drop("unit")
