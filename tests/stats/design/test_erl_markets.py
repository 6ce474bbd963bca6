"""`erl` with markets, earlier windows, weights, `estimand: typical` and entry over time, and the checks of these."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csr_matrix, diags

from bipartite_spark.simulate.worlds.grocer import Purchases
from bipartite_spark.stats.analysis import analyse
from bipartite_spark.stats.engine import scanning
from bipartite_spark.stats.engine.from_arrays import Entry, experiment
from bipartite_spark.stats.engine.layout import SetAside
from bipartite_spark.stats.engine.scanning import InMemory
from bipartite_spark.stats.options import Options

LOG = Purchases.simulate(150, 120, 4, weekly_lines=1.5, loyalty=0.9, drift=0.2)
ARM = np.random.default_rng(0).integers(0, 2, 120)
ARRAYS = LOG.planted(ARM).arrays(LOG.category) | {"arm": ARM, "probability": 0.5}
SURVEY = np.random.default_rng(1).integers(1, 4, 150)[ARRAYS["unit"]]
NUMBERS = ("estimate", "std_error", "ci_low", "ci_high")


def results(data, estimator="erl", checks=False, **options):
    return analyse(data, Options((estimator,), checks=checks, **options))


def effects(data, **options):
    return {row["effect"]: row for row in results(data, **options).estimates if row.get("segment") is None}


def numbers(data, effect="launch", **options):
    row = effects(data, **options)[effect]
    return [row[column] for column in NUMBERS]


def checks(data, name, **options):
    return [row for row in results(data, checks=True, **options).checks if row["check"] == name]


def oracle(graph, outcome, exposure, adjusters, contrast, variance, counts=1.0, size=1.0):
    """The slope and its standard error, with the regression refitted for each diversion unit."""
    strength, squares = graph.sum(axis=1), (graph**2).sum(axis=1)
    scale = counts * np.divide(strength, squares, out=np.zeros(len(graph)), where=squares > 0)
    inputs, targets, totals = np.column_stack([np.ones(len(graph)), strength, *adjusters]), np.c_[outcome, exposure], []
    for weights in graph.T:
        root = np.sqrt(strength * scale / size * (weights == 0))[:, None]
        totals.append(weights * scale @ (targets - inputs @ np.linalg.lstsq(inputs * root, targets * root, 1e-12)[0]))
    of_outcome, of_exposure = contrast @ np.array(totals)
    left = np.array(totals) @ [1, -of_outcome / of_exposure]
    return of_outcome / of_exposure, np.sqrt(max(contrast**2 @ left**2, variance @ left**2)) / of_exposure


def pair(graph, deviation):
    return ((graph @ deviation) ** 2 - graph**2 @ deviation**2) / np.maximum(graph.sum(axis=1), 1e-9) ** 2


@pytest.mark.parametrize("estimand", ["total", "typical"])
def test_markets_and_windows_equal_the_oracle(estimand):
    graph, windows, spend = ARRAYS["graph"].toarray(), ARRAYS["earlier_windows"]["spend"], ARRAYS["metrics"]["spend"]
    older, latest = windows[:, :-1].sum(axis=1), windows[:, -1]
    rows = pd.DataFrame({"s": graph.sum(axis=1), "linked": graph.any(axis=1), "older": older, "seen": older > 0})
    rows["latest"] = latest * rows.seen
    market, buyer = (rows.groupby(ARRAYS[key]).transform("sum") for key in ("market", "unit"))
    adjusters = [pair(graph, ARM - 0.5), *windows.T, np.sqrt((graph**2).sum(axis=1))]
    adjusters += [market.s, market.s * buyer.s, market.linked * rows.s]
    adjusters += [(older + latest) * market.latest / market.older, market.latest / market.seen]
    by_buyer = buyer.s.groupby(ARRAYS["unit"]).first()
    counts = (1 + buyer.s / by_buyer[by_buyer > 0].mean()) ** (-0.5 if estimand == "typical" else 0)
    size, contrast = 1 + rows.s / rows.s[rows.linked].mean(), 4 * ARM - 2.0
    slope, error = oracle(graph, spend, graph @ ARM, adjusters, contrast, contrast**2, counts.values, size.values)

    found = effects(experiment(**ARRAYS | {"realized": None}), estimand=estimand)
    assert (found["marginal"]["estimate"], found["marginal"]["std_error"]) == pytest.approx((slope, error))
    gain = slope * counts @ rows.s
    assert found["launch"]["estimate"] == pytest.approx(gain / counts.groupby(ARRAYS["unit"]).first().sum())
    assert found["relative"]["estimate"] == pytest.approx(gain / (counts @ (spend - slope * graph @ ARM)))
    assert found["launch"]["units"] == len(by_buyer)


def test_entry_over_time_equals_the_oracle_and_has_no_randomisation_test():
    arrays, share = LOG.arrays(), np.random.default_rng(2).uniform(0.2, 1, 120)
    graph, entry = arrays["graph"].toarray(), Entry(ARM * share, share / 2, share**2 / 4)
    spend, deviation = arrays["metrics"]["spend"] + 0.2 * graph @ (ARM * share), (ARM - 0.5) * share
    adjusters = [graph @ share, pair(graph, deviation)]
    expected = oracle(graph, spend, graph @ (ARM * share), adjusters, deviation, share**2 / 4)
    data = experiment(arrays["graph"], ARM, 0.5, {"spend": spend}, entry=entry)
    assert numbers(data, "marginal")[:2] == pytest.approx(expected)
    assert not checks(data, "randomisation")


@pytest.mark.parametrize("estimand", ["total", "typical"])
def test_a_weight_counts_as_that_many_copies(estimand):
    row = np.repeat(np.arange(len(SURVEY)), SURVEY)
    copies = {name: ARRAYS[name][row] for name in ("graph", "realized", "market")}
    copies |= {name: {"spend": ARRAYS[name]["spend"][row]} for name in ("metrics", "earlier_windows")}
    copies["unit"] = 3 * ARRAYS["unit"][row] + np.concatenate([np.arange(count) for count in SURVEY])
    weighted = numbers(experiment(**ARRAYS, weight=SURVEY), estimand=estimand)
    assert weighted == pytest.approx(numbers(experiment(**ARRAYS | copies), estimand=estimand))
    assert weighted != pytest.approx(numbers(experiment(**ARRAYS), estimand=estimand), rel=1e-3)


def test_neither_the_currency_nor_the_batches_matter(monkeypatch):
    expected = numbers(experiment(**ARRAYS), "relative", estimand="typical")
    in_cents = replace(LOG, amount=100 * LOG.amount).planted(ARM).dataset(ARM)
    monkeypatch.setattr(scanning, "_VALUES_IN_A_BATCH", 1)
    assert numbers(in_cents, "relative", estimand="typical") == pytest.approx(expected)


def test_effects_and_the_graph_are_counted_by_buyer():
    graph, unit = ARRAYS["graph"], ARRAYS["unit"]
    spend = np.random.default_rng(3).normal(50, 1e-3, len(unit)) + 2 * graph @ ARM
    changes = {"realized": None, "metrics": {"spend": spend}, "segments": {"half": unit % 2}}
    found = results(experiment(**ARRAYS | changes), checks=True)
    launches = {row["segment"]: row["estimate"] for row in found.estimates if row["effect"] == "launch"}
    for segment, own in {None: unit >= 0, "half=0": unit % 2 == 0}.items():
        assert launches[segment] == pytest.approx(2 * graph[own].sum() / len(set(unit[own])), rel=1e-3)
    summaries = {(row["summary"], row["key"]): row["value"] for row in found.summaries}
    assert summaries["metric_mean", "spend"] == pytest.approx(spend.sum() / len(set(unit)))
    assert "markets" in {row["check"] for row in found.checks}

    # Markets that cut across the products link a buyer to one of them twice.
    halves = replace(LOG, product=LOG.product + 120 * (LOG.day < -60), category=np.arange(240) // 120)
    split = experiment(
        **halves.arrays(halves.category), arm=np.tile(ARM, 2), probability=0.5, clusters=np.arange(240) % 120
    )
    mine, whole = (
        {(row["summary"], row["key"]): row["value"] for row in results(data, checks=True).summaries}
        for data in (split, LOG.dataset(ARM, markets=False))
    )
    counted = [key for key in whole if key[0] in ("graph", "outcome_degrees", "diversion_degrees")]
    counted.remove(("graph", "coverage"))
    assert [mine[key] for key in counted] == pytest.approx([whole[key] for key in counted])


def test_direct_is_the_same_with_markets_and_without():
    by_market, whole = (LOG.planted(ARM).dataset(ARM, markets=markets) for markets in (True, False))
    assert numbers(by_market, estimator="direct") == pytest.approx(numbers(whole, estimator="direct"))


@pytest.mark.parametrize(("option", "word"), [("untotalled", "no diversion unit"), ("distinct_counts", "`distinct`")])
def test_direct_withholds_what_cannot_be_split(option, word):
    rows = effects(experiment(**ARRAYS), estimator="direct", **{option: frozenset({"spend"})})
    assert [(row["status"], word in row["note"]) for row in rows.values()] == [("not_estimable", True)] * 2


def test_placebo_skips_a_metric_without_an_earlier_value():
    spend = ARRAYS["metrics"]["spend"]
    windows = {"spend": ARRAYS["earlier_windows"]["spend"], "tickets": np.zeros((len(spend), 5))}
    changes = {"metrics": {"spend": spend, "tickets": np.sqrt(spend)}, "earlier_windows": windows}
    data = experiment(**ARRAYS | changes | {"diversion_metrics": None, "diversion_earlier": None})
    assert [row["metric"] for row in checks(data, "placebo")] == ["spend"]


@pytest.mark.parametrize(
    ("moved", "noise", "spans", "verdict"),
    [(0, 1, False, "pass"), (0, 1, True, "pass"), (0.5, 1, False, "warn"), (0, 100, False, "info")],
)
def test_market_spillover(moved, noise, spans, verdict):
    """Each buyer has a seller in each of two markets. Where they span markets, half have the same one in both."""
    random = np.random.default_rng(4)
    seller = random.integers(0, 200, (1000, 2)) + np.array([0, 200])
    if spans:
        seller[::2, 1] = seller[::2, 0]
    arm = random.integers(0, 2, 400)
    spend = 500 + 3 * (arm[seller] - moved * arm[seller[:, ::-1]]) + noise * random.normal(size=(1000, 2))
    graph, rows = csr_matrix((np.ones(2000), (np.arange(2000), seller.ravel())), (2000, 400)), np.arange(2000)
    data = experiment(graph, arm, 0.5, {"y": spend.ravel()}, unit=rows // 2, market=rows % 2)
    (row,) = checks(data, "market_spillover")
    assert row["verdict"] == verdict
    assert ("overstated" in row["message"]) == (moved > 0)


def with_set_aside(side, share, **arrays):
    data = experiment(**ARRAYS | arrays)
    changes = {"set_aside": (SetAside(side=side, unit="x", share=share),), "set_aside_share": share}
    return InMemory(replace(data.units, layout=data.layout.model_copy(update=changes)), data.diversion_units)


@pytest.mark.parametrize("side", ["outcome", "diversion"])
def test_the_whole_market_s_range_spans_responses_from_none_to_threefold(side):
    """With 20% set aside, the rest has four times its weight."""
    spend = 100 + np.random.default_rng(5).normal(0, 1e-6, len(SURVEY)) + 0.1 * ARRAYS["graph"] @ ARM
    found = effects(with_set_aside(side, 0.2, realized=None, metrics={"spend": spend}))
    buyers, baseline, gain = len(set(ARRAYS["unit"])), 100 * len(spend), 0.1 * ARRAYS["graph"].sum()
    gains = np.array([gain, gain + gain / 4, gain + 3 * gain / 4])
    if side == "outcome":
        launch, relative = gains / (buyers + 1), gains / (baseline * 1.25)
    else:
        launch, relative = gains / buyers, gains / (baseline - np.array([0, gain / 8, 3 * gain / 4]))
    for effect, expected in {"launch_whole": launch, "relative_whole": relative}.items():
        assert [found[effect][column] for column in ("ci_low", "estimate", "ci_high")] == pytest.approx(expected, 1e-5)


def test_no_range_or_direct_where_setting_aside_leaves_them_wrong():
    assert "launch_whole" not in effects(experiment(**ARRAYS))
    assert effects(with_set_aside("diversion", 0.2), estimand="typical")["launch_whole"]["status"] == "not_estimable"
    assert effects(with_set_aside("outcome", 0.2), estimator="direct")["launch"]["status"] == "not_estimable"
    assert effects(with_set_aside("diversion", 0.2), estimator="direct")["launch"]["status"] == "ok"


def sparse_world(buyers, sellers, degree, seed=6):
    random = np.random.default_rng(seed)
    edges = (np.repeat(np.arange(buyers), degree), random.integers(0, sellers, buyers * degree))
    return csr_matrix((np.ones(buyers * degree), edges), (buyers, sellers)), np.arange(sellers) % 2, random


def hard(cause):
    sellers, degree = {"hardly varies": (3000, 300), "Only 4": (4, 1)}.get(cause, (400, 1))
    graph, arm, random = sparse_world(300, sellers, degree)
    realized, spread = None, 6 if cause == "varies too much" else 3
    if cause == "Few pairs":
        realized = csr_matrix(diags(1.0 * (np.arange(300) < 3)) @ graph + sparse_world(300, sellers, 1, 7)[0])
    if cause == "One outcome unit":
        graph = diags(np.where(np.arange(300) == 0, 3000.0, 1)) @ graph
    return experiment(graph, arm, 0.5, {"y": random.gamma(spread**-2, spread**2 * 10, 300) + 1e-3}, realized=realized)


CAUSES = ["hardly varies", "Only 4", "Few pairs", "One outcome unit", "varies too much"]


@pytest.mark.parametrize("cause", CAUSES)
def test_cannot_measure_gives_the_cause_and_no_other(cause):
    found = results(hard(cause), checks=True)
    (row,) = (row for row in found.checks if row["check"] == "cannot_measure")
    assert (row["verdict"], [each for each in CAUSES if each in row["message"]]) == ("warn", [cause])
    assert row["value"] > 300
    assert all(cause in each["note"] for each in found.estimates if each["status"] == "unbounded")


def test_the_units_it_would_take_are_those_of_the_usual_power_formula():
    """With a seller for each buyer this is a two-sample test, which needs 4·(1.96 + 0.84)²·(sd / 10% of the mean)²."""
    random = np.random.default_rng(8)
    spend = random.gamma(0.01, 100, 400)
    data = experiment(diags(np.ones(400)).tocsr(), random.integers(0, 2, 400), 0.5, {"y": spend})
    (row,) = checks(data, "cannot_measure")
    assert row["value"] == pytest.approx(4 * 2.8**2 * spend.var() / (0.1 * spend.mean()) ** 2, rel=0.05)


@pytest.mark.parametrize(("mean", "slope"), [(10, 0), (0, 0), (0.1, 20)])
def test_a_narrow_interval_a_signed_metric_and_a_huge_effect_are_all_measured(mean, slope):
    graph, arm, random = sparse_world(2000, 400, 2)
    spend = mean + slope * graph @ arm + random.normal(size=2000)
    assert not checks(experiment(graph, arm, 0.5, {"y": spend}), "cannot_measure")


def test_units_over_two_percent_are_named():
    sizes = np.r_[30, 22, 19, np.ones(929, dtype=int)]
    graph = csr_matrix((np.ones(1000), (np.arange(1000), np.repeat(np.arange(932), sizes))))
    data = experiment(graph, np.arange(932) % 2, 0.5, {"y": np.random.default_rng(9).normal(9, 1, 1000)})
    outcome, diversion = checks(data, "dominant_unit")
    assert (outcome["verdict"], diversion["verdict"]) == ("pass", "warn")
    assert "'0' (3.0%), '1' (2.2%)." in diversion["message"]
    assert "dominant_units: set_aside" in diversion["message"]
