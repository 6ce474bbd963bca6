"""Whole runs on inputs that would give a wrong number: each is named, and following the remedy gives the right one."""

import numpy as np
import pandas as pd
import pytest
from pipeline_support import experiment, settings_of, slope

import bipartite_spark as bp
from bipartite_spark.errors import InputError
from bipartite_spark.pipeline.checking import check
from bipartite_spark.settings.loading import load_settings
from bipartite_spark.stages.counts import collect_counts
from bipartite_spark.stages.id_matching import IdMatch

START = pd.Timestamp("2026-03-02")
QUICK = {"estimators": ["erl", "naive"], "inference": {"replicates": 0}, "decision": {"primary": "spend"}}


def flagged(checks):
    return {row.check: row for row in checks.itertuples() if row.verdict in ("warn", "fail")}


def checked(spark, conf, *overrides):
    return flagged(check(load_settings(conf, overrides), spark)[0])


def decision(result):
    return result.checks.query("check == 'decision'").message.item()


def matched(spark, left, right):
    sides = [
        (name, spark.createDataFrame(pd.DataFrame({"outcome_unit": ids}))) for name, ids in (("A", left), ("B", right))
    ]
    match = IdMatch.of("outcome_unit", *sides)
    return match.checks(collect_counts([match.counts()])[match.subject])


@pytest.mark.long_on_spark
@pytest.mark.parametrize(
    ("left", "right"),
    [("{:04d}", "{}"), ("b{}", "B{}"), ("b {}", "b\xa0{}"), ("{}", "{}.0"), ("b-{:05d}", "b-{}"), ("'{}", "{}")],
    ids=["zeros", "case", "blanks", "float", "zeros after a prefix", "a spreadsheet's quote"],
)
def test_ids_that_differ_in_spelling_fail_with_a_pair(spark, left, right):
    ids = [left.format(n) for n in range(1, 201)]
    [found] = matched(spark, ids, [right.format(n) for n in range(1, 51)] + ids[50:])
    assert (found["check"], found["verdict"], found["value"]) == ("id_spelling", "fail", 0.25)
    assert f"A has {left.format(1)!r} where B has {right.format(1)!r}" in found["message"]


def test_two_spellings_within_one_input_are_found(spark):
    [found] = matched(spark, ["01", "02", "03"], ["01", "02", "03", "2"])
    assert "A has '02' where B has '2'" in found["message"]


@pytest.mark.long_on_spark
def test_ids_in_one_input_alone_are_ordinary_unless_nearly_all_are(spark):
    ids = list(map(str, range(2000)))
    assert matched(spark, ids[:1000], ids[800:]) == []
    [found] = matched(spark, ids[:1000], ids[950:])
    assert (found["check"], found["verdict"], found["value"]) == ("unmatched", "warn", 0.05)


@pytest.mark.long_on_spark
def test_ids_that_case_tells_apart_are_not_taken_for_misspelt(spark):
    random = np.random.default_rng(0)
    ids = sorted({"".join(letters) for letters in random.choice(list("abcdefghABCDEFGH"), (3000, 4))})
    assert matched(spark, *([each for each in ids if random.random() < 0.5] for _ in "AB")) == []


@pytest.mark.long_on_spark
@pytest.mark.parametrize(
    ("padded", "column", "overrides", "pair"),
    [
        ("visits", "buyer", ["outcomes.missing=drop"], "`edges` has '000' where `outcomes` has '0'"),
        ("arms", "seller", ["assignment.unlisted=outside"], "`edges` has '0' where `assignment` has '00'"),
        ("visits", "buyer", ["population.outcome_unit=buyer"], "`edges` has '000' where `population` has '0'"),
        ("buyers", "buyer", ["population.outcome_unit=buyer"], "`outcomes` has '000' where `population` has '0'"),
    ],
    ids=["dropped", "sellers", "edges and population", "outcomes and population"],
)
def test_every_pair_of_inputs_is_matched(spark, padded, column, overrides, pair):
    frames = experiment()
    conf = settings_of(frames) | ({"population": {"source": frames["buyers"].copy()}} if "pop" in overrides[0] else {})
    frames[padded][column] = frames[padded][column].astype(str).str.zfill(3 if column == "buyer" else 2)
    assert pair in checked(spark, conf, "outcomes.missing=zero", *overrides)["id_spelling"].message


@pytest.mark.long_on_spark
def test_padded_ids_are_not_shipped_and_none_matching_are_refused_with_a_pair(spark):
    frames = experiment()
    frames["visits"]["buyer"] = frames["visits"].buyer.astype(str).str.zfill(3)
    conf = settings_of(frames, **QUICK)
    conf["outcomes"]["missing"] = "zero"
    result = bp.run(conf, spark)
    assert "100 outcome units seem to be split in two" in flagged(result.checks)["id_spelling"].message
    assert decision(result).startswith("Inconclusive: a check failed (id_spelling")
    frames["visits"]["buyer"] = "0" + frames["visits"].buyer
    with pytest.raises(InputError, match="written the same way: `edges` has '0000' where `outcomes` has '0'"):
        bp.run(conf, spark)


@pytest.mark.long_on_spark
@pytest.mark.parametrize("collect_limit", [200_000, 0], ids=["in memory", "in Spark"])
def test_a_row_of_totals_is_named_by_its_id(spark, collect_limit):
    frames = experiment()
    total = pd.DataFrame({"buyer": ["Gesamtergebnis"], "spend": [frames["buyers"].spend.sum()]})
    frames["buyers"] = pd.concat([frames["buyers"].astype({"buyer": str}), total])
    found = checked(spark, settings_of(frames, collect_limit=collect_limit))["outsized_unit"]
    assert found.verdict == "fail"
    assert "unit 'Gesamtergebnis' holds 50% of spend" in found.message


@pytest.mark.long_on_spark
def test_the_printed_result_says_how_many_units_are_dropped(spark):
    frames = experiment()
    frames["buyers"] = frames["buyers"][50:].assign(spend=lambda rows: rows.spend.where(rows.buyer >= 100))
    conf = settings_of(frames, **QUICK)
    conf["outcomes"]["missing"] = "drop"
    result = bp.run(conf, spark)
    assert "`missing: drop` leaves out 100 of 400 outcome units" in " ".join(str(result).split())
    assert slope(result.estimates) == pytest.approx(10, abs=0.2)


def test_a_limit_names_the_column_and_counts_all_its_values(spark):
    frames = experiment()
    people = pd.DataFrame({"buyer": range(1500)})
    people = people.assign(town=[f"t{n % 1200}" for n in people.buyer], street=[f"s{n % 300}" for n in people.buyer])
    people = people.assign(plan=["a", "b"] * 750, tier=["x", "y", "z"] * 500)
    population = {"source": people, "outcome_unit": "buyer", "covariates": ["plan", "town"]}
    conf = settings_of(frames, population=population | {"segments": ["street", "tier"]})
    with pytest.raises(InputError) as refused:
        checked(spark, conf, "outcomes.missing=zero")
    adjusters, segments = map(str, refused.value.faults)
    assert adjusters.startswith(
        "population.covariates, column `town`: 1,202 is past the limit of 200 adjusters. `town`"
    )
    assert segments.startswith("population.segments, column `street`: 303 is past the limit of 200 segment values")


def day(number):
    return (START + pd.Timedelta(days=number)).date()


def order_log(entry=0):
    """A buyer orders each day from one seller: for 10, or for 12 once that seller is treated, from its day of entry."""
    sellers = pd.DataFrame({"seller": range(60), "treated": [0, 1] * 30, "entry": entry})
    sellers["at"] = START + pd.to_timedelta(sellers.entry, "D")
    orders = pd.DataFrame({"buyer": range(120)}).merge(pd.DataFrame({"day": range(-28, 28)}), "cross")
    orders = orders.assign(seller=orders.buyer % 60).merge(sellers.drop(columns="at"))
    noise = np.random.default_rng(0).normal(0, 0.1, len(orders))
    orders["amount"] = 10 + 2 * orders.treated * (orders.day >= orders.entry) + noise
    orders["at"] = START + pd.to_timedelta(orders.day + 0.5, "D")
    return orders, sellers


def on_log(orders, sellers):
    timed = {"source": orders, "outcome_unit": "buyer", "time": "at"}
    return QUICK | {
        "name": "log",
        "edges": timed | {"diversion_unit": "seller", "window": [day(-28), day(0)]},
        "assignment": {"source": sellers, "diversion_unit": "seller", "treatment": "treated", "probability": 0.5},
        "outcomes": timed | {"window": [day(0), day(28)], "metrics": {"spend": {"sum": "amount"}}},
    }


def lift(result):
    return result.estimates.query("estimator == 'erl' and effect == 'relative'").estimate.item()


@pytest.mark.long_on_spark
def test_stale_orders_are_not_shipped_and_as_of_ends_the_window(spark):
    orders, sellers = order_log()
    conf = on_log(orders[orders.day < 15], sellers)
    result = bp.run(conf, spark)
    assert "from 2026-03-17 until 2026-03-30: 46% of its 28 days" in flagged(result.checks)["empty_window"].message
    assert decision(result).startswith("Inconclusive: a check failed (empty_window)")
    assert checked(spark, conf, f"as_of={day(20)}", "decision=")["empty_window"].value == pytest.approx(5 / 20)


def test_every_window_is_checked_in_a_source_of_its_own(spark):
    orders, sellers = order_log(entry=-3)
    conf = on_log(orders[orders.day >= -21], sellers)
    conf["edges"]["source"] = orders[orders.day < -14]
    conf["realized_edges"] = {"source": orders[orders.day < 7], "window": [day(0), day(28)]}
    conf["outcomes"]["before"] = [day(-28), day(0)]
    conf["assignment"] |= {"time": "at", "window": [day(-4), day(0)]}
    buyers = orders[orders.day == -28]
    conf["population"] = {"source": buyers, "outcome_unit": "buyer", "time": "at", "window": [day(-28), day(-18)]}
    found = check(load_settings(conf, ["estimators=[erl]"]), spark)[0].query("check == 'empty_window'")
    assert {row.message.split()[0]: (row.verdict, row.value) for row in found.itertuples()} == {
        "edges.window": ("warn", 14 / 28),
        "realized_edges.window": ("fail", 21 / 28),
        "outcomes.before": ("warn", 7 / 28),
        "assignment.window": ("info", 3 / 4),
        "population.window": ("info", 9 / 10),
    }


@pytest.mark.long_on_spark
def test_sellers_that_enter_during_the_window_fail_and_the_remedy_gives_the_true_lift(spark):
    conf = on_log(*order_log(entry=np.arange(60) // 2 % 15))
    conf["assignment"]["time"] = "at"
    diluted = bp.run(conf, spark)
    found = flagged(diluted.checks)["late_entry"]
    assert (found.verdict, found.value) == ("fail", pytest.approx(7 / 28))
    assert lift(diluted) == pytest.approx(0.2 * (1 - found.value), abs=0.005)
    assert decision(diluted).startswith("Inconclusive: a check failed (late_entry)")
    conf["outcomes"]["window"] = [day(15), day(28)]
    mended = bp.run(conf, spark)
    assert (lift(mended), decision(mended)[:4]) == (pytest.approx(0.2, abs=0.005), "Ship")


def test_sellers_that_are_new_to_the_market_may_enter_late(spark):
    orders, sellers = order_log(entry=np.where(np.arange(60) < 20, 14, 0))
    conf = on_log(orders[(orders.seller >= 20) | (orders.day >= 14)], sellers)
    assert "late_entry" not in checked(spark, conf, "assignment.time=at")


def test_arms_that_are_read_from_the_orders_have_no_time_of_entry(spark):
    orders, _ = order_log()
    orders = orders[(orders.day < 0) | (orders.day >= orders.seller % 10)]
    during = ["assignment.time=at", f"assignment.window=[{day(0)}, {day(28)}]"]
    assert "late_entry" not in checked(spark, on_log(orders, orders), *during)


@pytest.mark.long_on_spark
def test_an_assignment_window_that_starts_after_a_ramp_fails(spark):
    orders, sellers = order_log(entry=np.where(np.arange(60) < 12, -7, 0))
    after = ["assignment.time=at", f"assignment.window=[{day(0)}, null]", "assignment.unlisted=outside"]
    found = checked(spark, on_log(orders, sellers), *after, f"edges.window=[{day(-28)}, {day(-7)}]")["late_entry"]
    assert (found.verdict, found.value) == ("fail", 0.2)
    assert found.message.startswith("12 diversion units have rows only before assignment.window starts")
    logged_again = on_log(orders, pd.concat([sellers, sellers.assign(at=START)]))
    found = checked(spark, logged_again, *after)["late_entry"]
    assert found.message.startswith("6 diversion units were already treated before edges.window")
    assert "late_entry" not in checked(spark, logged_again, *after, f"edges.window=[{day(-28)}, {day(-7)}]")
