"""The checks on the weights, against NumPy, on data with good and with poor overlap."""

import numpy as np
import pytest
from stats_support import findings

from bipartite_spark.stats.analysis import fit_exposure_models
from bipartite_spark.stats.from_arrays import observational
from bipartite_spark.stats.options import Options
from bipartite_spark.stats.scores import Scores


@pytest.mark.parametrize(("confounding", "verdict"), [(0.2, "pass"), (3, "warn")])
def test_overlap_and_balance_warn_when_exposure_follows_the_confounder(confounding, verdict):
    random = np.random.default_rng(0)
    confounder = random.normal(size=5000)
    exposure = confounding * confounder + random.normal(size=5000)
    data = observational(exposure, {"y": exposure + random.normal(size=5000)}, {"x": confounder})
    checks = findings(data, ["ipw"], "published").checks.set_index("check")
    model = fit_exposure_models(data, Options(("ipw",), "published"))[None]["linear"]
    weights = Scores(data.units, model).weights("stabilised")
    covariance = np.cov(exposure, confounder, aweights=weights)

    assert checks.verdict[["overlap", "balance"]].tolist() == [verdict, verdict]
    assert checks.value["overlap"] == pytest.approx(weights.sum() ** 2 / (weights @ weights) / 5000)
    assert checks.value["balance"] == pytest.approx(abs(covariance[0, 1]) / np.sqrt(np.diag(covariance).prod()))
