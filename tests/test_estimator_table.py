"""The table of estimators against what the estimators really do."""

import numpy as np
import pytest
from scipy.sparse import csr_matrix
from stats_support import NUMBERS, effect, findings

from bipartite_spark.estimators import ESTIMATORS, EXACT, without_duplicates
from bipartite_spark.settings import Settings
from bipartite_spark.stats.analysis import analyse
from bipartite_spark.stats.engine.from_arrays import experiment
from bipartite_spark.stats.options import Options
from bipartite_spark.stats.results import ResultTables


@pytest.fixture(scope="module")
def world():
    """Each buyer has one seller, so exposure is that seller's arm."""
    random = np.random.default_rng(0)
    seller, treated = random.integers(0, 101, 600), random.integers(0, 2, 101)
    graph = csr_matrix((np.ones(600), (np.arange(600), seller)), shape=(600, 101))
    spend = 5 + 2 * treated[seller] + random.normal(size=600)
    return experiment(graph, treated, 0.5, {"spend": spend}), treated[seller], spend


@pytest.mark.parametrize("row", ESTIMATORS.values(), ids=ESTIMATORS)
def test_each_row_says_where_its_code_is(row):
    assert (row.recipe is not None) == (row.family == "gps")
    assert (row.entry is not None) == (row.family == "design")
    assert row.entry is None or callable(row.load())


def test_published_exact_ipw_alone_is_horvitz_thompson(world):
    data, exposure, spend = world
    settings = Settings(
        name="published",
        edges={"source": "visits.csv", "outcome_unit": "buyer", "diversion_unit": "seller"},
        assignment={"source": "arms.csv", "diversion_unit": "seller", "treatment": "treated", "probability": 0.5},
        outcomes={"source": "buyers.csv", "outcome_unit": "buyer", "metrics": ["spend"]},
        estimators=["exact_ipw"],
        form="published",
    )
    row = effect(ResultTables.of(analyse(data, Options.of(settings, 1)))).loc["exact_ipw"]
    assert row.estimate == pytest.approx(np.mean(spend * exposure / 0.5 - spend * (1 - exposure) / 0.5))
    assert (row.form, row.status, row.headline) == ("published", "ok", True)


def test_the_table_knows_which_exact_estimators_are_equal_and_which_have_a_published_form(world):
    corrected, published = (effect(findings(world[0], EXACT, form))[NUMBERS] for form in ("corrected", "published"))
    for name in EXACT:
        row = ESTIMATORS[name]
        assert row.has_published_form != np.allclose(corrected.loc[name], published.loc[name])
        for rows in (corrected, published):
            assert rows.loc[name].tolist() == rows.loc[row.same_as or name].tolist()


def test_one_of_two_equal_estimators_is_shown():
    assert without_duplicates(["exact_dd", "erl", "exact_ipw"]) == ["erl", "exact_ipw"]
    assert without_duplicates(["exact_dd", "erl", "exact_ipw"], headline="exact_dd") == ["exact_dd", "erl"]
    assert without_duplicates(["exact_dd", "erl"]) == ["exact_dd", "erl"]
