"""Running the mathematics without Spark."""

from types import SimpleNamespace

import numpy as np
from scipy.sparse import csr_matrix

from bipartite_spark.estimators import THE_EIGHT
from bipartite_spark.settings.analysis import Inference
from bipartite_spark.stats.analysis import analyse
from bipartite_spark.stats.engine.from_arrays import experiment
from bipartite_spark.stats.options import Options
from bipartite_spark.stats.results import ResultTables

NINE = ("erl", *THE_EIGHT)
NUMBERS = ["estimate", "std_error", "ci_low", "ci_high"]


def findings(data, estimators=THE_EIGHT, form="corrected", **inference):
    inference = Inference(**{"replicates": 0, **inference})
    return ResultTables.of(analyse(data, Options(tuple(estimators), form, inference)))


def effect(found, name="marginal"):
    """One effect's rows for everyone, by estimator."""
    rows = found.estimates
    return rows[(rows.effect == name) & rows.segment.isna()].set_index("estimator")


def base(seed=0, buyers=2000, sellers=200):
    """Degrees of 1 to 5, and spend = 5 + 10·exposure + noise."""
    random = np.random.default_rng(seed)
    chosen = random.random((buyers, sellers)).argsort(axis=1) < random.integers(1, 6, (buyers, 1))
    graph, treated = csr_matrix(chosen.astype(float)), random.integers(0, 2, sellers)
    exposure, covariate = graph @ treated, random.normal(size=buyers)
    spend = 5 + 10 * exposure + covariate + random.normal(size=buyers)
    return SimpleNamespace(graph=graph, treated=treated, exposure=exposure, spend=spend, covariate=covariate)


def dataset(world, **changed):
    arguments = {"graph": world.graph, "arm": world.treated, "probability": 0.5, "metrics": {"spend": world.spend}}
    return experiment(**arguments | changed)
