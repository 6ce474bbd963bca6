"""The eight GPS estimators: which exposure model, outcome model and weights each one uses."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from bipartite_spark.settings.analysis import Form
from bipartite_spark.stats.gps.scores import Weighting


@dataclass(frozen=True)
class Recipe:
    exposure_model: Literal["linear", "boosted"]
    outcome_model: Literal["unadjusted", "marginal", "control", "quadratic", "additive"]
    corrected_weights: Weighting | None = None

    def weighting(self, form: Form) -> Weighting | None:
        return "stabilised" if self.corrected_weights and form == "published" else self.corrected_weights


RECIPES = {
    "naive": Recipe("linear", "unadjusted"),
    "tsls": Recipe("linear", "control"),
    "model": Recipe("linear", "quadratic"),
    "gam": Recipe("linear", "additive"),
    "ipw": Recipe("linear", "marginal", "balanced"),
    "ipw_boost": Recipe("boosted", "marginal", "balanced"),
    "dd_tsls": Recipe("boosted", "control", "capped"),
    "dd_gam": Recipe("boosted", "additive", "capped"),
}
