"""The check for an id that is no unit: a row of totals, or the id of all guests."""

import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csr_matrix, vstack
from stats_support import base

from bipartite_spark.settings.analysis import Decision
from bipartite_spark.stats.analysis import analyse
from bipartite_spark.stats.checks.outsized_units import Largest, outsized_units
from bipartite_spark.stats.engine.from_arrays import experiment, observational
from bipartite_spark.stats.engine.passes import execute
from bipartite_spark.stats.options import Options

SPEND = np.random.default_rng(0).lognormal(3, 1, 2000)


def judged(values):
    data = observational(np.zeros(len(values)), {"spend": values})
    [row] = execute(outsized_units(data.layout, data.ids), data.scan).checks
    return row


@pytest.mark.parametrize(
    ("values", "extra", "verdict", "words"),
    [
        (SPEND, [SPEND.sum().round()], "fail", "unit '2000' holds 50% of spend, and its value is the sum of all"),
        (SPEND[:12], [SPEND[:12].sum()], "fail", "unit '12' holds 50% of spend, and its value is the sum of all"),
        (SPEND - 30, [(SPEND - 30).sum()], "fail", "its value is the sum of all the others"),
        (-SPEND, [-SPEND.sum() / 3], "fail", "unit '2000' holds 25% of spend"),
        (SPEND, [SPEND.sum() / 9], "fail", "unit '2000' holds 10% of spend"),
        (SPEND, [SPEND.sum() / 3, SPEND.sum() / 4], "fail", "units '2000', '2001' hold 37% of spend, each at least"),
        (SPEND, [part.sum() for part in np.split(SPEND, 8)], "fail", "and 5 more hold 50% of spend"),
        (np.arange(2000) % 2.0, [300], "fail", "holds 23% of spend, 300 times the next largest"),
        (np.tile(SPEND, 20), [SPEND.sum() / 2], "warn", "unit '40000' holds 2% of spend"),
    ],
    ids=["total", "few units", "signed", "negative", "guests", "two ids", "subtotals", "ties", "a small share"],
)
def test_an_outsized_unit_is_named(values, extra, verdict, words):
    row = judged(np.append(values, extra))
    assert row["verdict"] == verdict
    assert words in row["message"]
    assert "leave it out with `where`" in row["message"]


@pytest.mark.parametrize(
    "draw",
    [
        lambda random: random.lognormal(0, 1.5, 2000),
        lambda random: 1 + random.pareto(2, 2000),
        lambda random: random.lognormal(0, 1.5, 2000) * (random.random(2000) < 0.03),
        lambda random: 1.0 + random.poisson(0.3, 12),
        lambda random: random.normal(size=500),
    ],
    ids=["lognormal", "pareto", "sparse", "rare counts", "signed"],
)
def test_sound_metrics_seldom_fire(draw):
    random = np.random.default_rng(0)
    assert np.mean([judged(draw(random))["verdict"] != "pass" for _ in range(200)]) <= 0.06


def test_the_largest_values_are_the_same_in_any_batches():
    values, keys = np.round(SPEND - 100, -1), np.random.default_rng(0).permutation(2000)
    first, second, third = (Largest.of(values[start::3], keys[start::3]) for start in range(3))
    expected = pd.DataFrame({"size": -abs(values), "key": keys}).sort_values(["size", "key"]).key[:100]
    assert (first + second + third).keys.tolist() == (third + (second + first)).keys.tolist() == expected.tolist()


def test_a_total_in_each_period_is_one_unit():
    spend = np.column_stack([SPEND.reshape(40, 50), SPEND.reshape(40, 50).sum(axis=1)])
    period, unit = np.indices(spend.shape).reshape(2, -1)
    graph = csr_matrix(np.ones((spend.size, 2)))
    data = experiment(graph, [0, 1], 0.5, {"spend": spend.ravel()}, unit=unit, period=period)
    [row] = execute(outsized_units(data.layout, data.ids), data.scan).checks
    assert (row["verdict"], row["value"]) == ("fail", pytest.approx(0.5))
    assert "unit '50' holds" in row["message"]


@pytest.mark.parametrize(("share", "verdict"), [(0.0005, "Ship"), (0.1, "Inconclusive"), (1, "Inconclusive")])
def test_the_decision_is_not_to_ship_on_such_a_row(share, verdict):
    world = base()
    graph, spend = vstack([world.graph, csr_matrix((1, 200))]), np.append(world.spend, share * world.spend.sum())
    options = Options(("erl",), headline="erl", decision=Decision(primary="spend"))
    checks = analyse(experiment(graph, world.treated, 0.5, {"spend": spend}), options).checks
    [decision] = [row["message"] for row in checks if row["check"] == "decision"]
    assert decision.startswith(verdict)
    assert ("outsized_unit" in decision) == (verdict != "Ship")
