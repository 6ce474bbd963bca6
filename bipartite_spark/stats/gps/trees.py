"""The boosted exposure model: xgboost's trees, fitted on a sample and stored as xgboost's JSON.

`exposure_models` fits them once, for all segments. xgboost is imported only when trees are fitted or predict.
"""

from __future__ import annotations

import json
import math
import zlib
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
from pydantic import BaseModel

from bipartite_spark.stats.engine.batches import Units
from bipartite_spark.stats.numerics.arrays import Array, group_rows, side_by_side
from bipartite_spark.stats.numerics.sufficient_statistics import Moments

if TYPE_CHECKING:
    from xgboost import Booster

_ROUNDS = 100
_MANY_ROWS, _MOST_FEATURES, _MOST_BOXES = 15_000, 16, 200_000
_PARAMETERS = {"max_depth": 3, "eta": 0.1, "tree_method": "hist", "nthread": 1, "base_score": 0.0}


class Trees(BaseModel):
    """Boosted trees that predict exposure from the adjusters.

    xgboost works in single precision, so its inputs and target are standardised. The last entry of `centre` and of
    `scale` is the target's.
    """

    columns: list[int]
    by_period: bool
    centre: list[float]
    scale: list[float]
    booster: str = ""

    @classmethod
    def fit(cls, sample: Units, moments: Moments, columns: list[int], by_period: bool) -> Trees:
        """Fit the trees on a sample, whose equal rows are first merged.

        Args:
            sample: The units to learn from.
            moments: Of all units, with the adjusters first and exposure last.
            columns: The adjusters to use, by position.
            by_period: Whether the period is a feature too.
        """
        import xgboost

        used = [*columns, -1]
        trees = cls(
            columns=columns,
            by_period=by_period,
            centre=moments.mean[used].tolist(),
            scale=moments.spread[used].tolist(),
        )
        features = trees._features(sample)
        first, cell = group_rows(features)
        counts = np.bincount(cell)
        target = np.bincount(cell, (sample.dose - trees.centre[-1]) / trees.scale[-1]) / counts
        cells = xgboost.DMatrix(features[first], label=target, weight=counts, nthread=1)
        trees.booster = xgboost.train(_PARAMETERS, cells, _ROUNDS).save_raw("json").decode()
        return trees

    def _features(self, units: Units) -> Array:
        standard = (units.adjusters[:, self.columns] - self.centre[:-1]) / self.scale[:-1]
        # Trees need a column even where there is no adjuster: then they predict the mean.
        period = units.period if self.by_period else np.zeros(len(units))
        return side_by_side(standard, period).astype(np.float32)

    def predict(self, units: Units) -> Array:
        """Each unit's predicted exposure. The batch keeps it for the next call."""
        identity = zlib.crc32(repr((self.booster, self.centre, self.scale)).encode())
        if units.boosted_by != identity or len(units.boosted) != len(units):
            standard = _predict(self.booster, self._features(units), units.layout.rows).astype(float)
            units.boosted, units.boosted_by = self.centre[-1] + self.scale[-1] * standard, identity
        return units.boosted


def _predict(text: str, features: Array, all_rows: int) -> Array:
    """xgboost's prediction for each row.

    Trees are constant between their split points. So with many rows and few features, xgboost predicts once for each
    box between those points, and rows are looked up in that table. With one or two features this is over 10 times
    faster than predicting each row (`benchmarks/kernels.py`), and every scan predicts. A test holds the two equal.
    """
    if all_rows < _MANY_ROWS or (lookup := _lookup(text)) is None:
        return _predict_rows(text, features)
    splits, table = lookup
    return table[tuple(np.searchsorted(own, column, "right") for own, column in zip(splits, features.T, strict=True))]


def _predict_rows(text: str, features: Array) -> Array:
    # xgboost 3.1 began to save `base_score` as a list, which earlier versions silently read as 0.5. A margin takes
    # its place, so a stored model predicts the same under every version.
    return _load(text).inplace_predict(features, base_margin=np.zeros(len(features), np.float32))


@lru_cache(maxsize=2)
def _lookup(text: str) -> tuple[list[Array], Array] | None:
    """Each feature's split points, and the prediction in each box between them. None if there are too many boxes."""
    trees = json.loads(text)["learner"]["gradient_booster"]["model"]["trees"]
    feature, value, left = (
        np.concatenate([tree[part] for tree in trees])
        for part in ("split_indices", "split_conditions", "left_children")
    )
    splits = [
        np.unique(value[(left >= 0) & (feature == at)].astype(np.float32)) for at in range(_load(text).num_features())
    ]
    if len(splits) > _MOST_FEATURES or math.prod(len(own) + 1 for own in splits) > _MOST_BOXES:
        return None
    corners = np.meshgrid(*(np.insert(own, 0, np.finfo(np.float32).min) for own in splits), indexing="ij")
    return splits, _predict_rows(text, np.column_stack([c.ravel() for c in corners])).reshape(corners[0].shape)


@lru_cache(maxsize=2)
def _load(text: str) -> Booster:
    import xgboost

    return xgboost.Booster({"nthread": 1}, model_file=bytearray(text.encode()))
