"""How a cell becomes an id, a number, a label or a time."""

from datetime import date, datetime, timezone
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import reading_support
from pyspark.sql import functions as F
from values_support import each_value, faults, read, saved, session_with

from bipartite_spark.errors import InputError
from bipartite_spark.settings.inputs import Outcomes
from bipartite_spark.stages.edges.column_names import may_be_named

INSTANT = int(datetime(2026, 3, 1, 23, 30, tzinfo=timezone.utc).timestamp())
MIDNIGHT = int(datetime(2026, 3, 1, tzinfo=timezone.utc).timestamp())


@pytest.mark.parametrize("ansi", ["true", "false"])
def test_a_cell_is_read_rightly_or_breaks_a_rule(spark, ansi):
    numbers = {"12.5": 12.5, " -3 ": -3, "1e3": 1000, "1,234.5": 1234.5, "1 234": 1234, "−2": -2, "TRUE": 1, ".5": 0.5}
    not_numbers = ["NaN", "inf", "-Infinity", "N/A", "1d", "1e999", "1,234", "12,5", "0x1p3", "-", "1.2.3"]
    times = dict.fromkeys(["2026-03-01", "2026/3/1", "20260301", "1 Mar 2026", "March 1, 2026"], MIDNIGHT)
    times |= dict.fromkeys(
        [
            "2026-03-01T23:30:00Z",
            "2026-03-01 23:30:00",
            "2026-03-01 23:30",
            "2026-03-01T23:30Z",
            "2026-03-02T08:30:00+09:00",
            "2026-03-01 23:30:00.000 UTC",
            "2026-03-02 00:30:00 Europe/Berlin",
            "Sun, 01 Mar 2026 23:30:00 +0000",
            "2026-03-01 11:30 PM",
            "2026-03-01T23:30:00.123456",
            "2026/3/1 23:30:00",
            "2026-03-01T18:30:00.000-0500",
            "2026-03-02 05:00 +5:30",
            "2026-03-02 00:30:00 GMT+1",
            "2026-03-02 00:30:00+01",
            "2026-03-02 00:30:00 CET",
            "2026-03-02 08:30:00 JST",
            "2026-03-01 3:30 pm PST",
            "2026-03-01 18:30:00 America/New_York",
            "MARCH 1st, 2026, 23:30",
            f"{INSTANT}.0",
            "1.7724078E9",
            str(INSTANT),
            str(INSTANT * 1000),
            str(INSTANT * 10**9),
        ],
        INSTANT,
    )
    not_times = ["01/03/2026", "2026-02-30", "2026", "now", "23:30", "46082", "3/1/26", "2026-03-01 25:00"]
    not_times += ["2026030109", "202603010930", "20260301093000", "2603010930", "2026-03-01 13:00 PM", "a,b"]
    not_times += [f"2026-06-01 09:00:00 {zone}" for zone in ("BST", "IST", "CST", "AST", "bst", "CET", "Mars/Base")]
    texts = [*numbers, *not_numbers, *times, *not_times, "", " "]
    with session_with(spark, {"spark.sql.ansi.enabled": ansi, "spark.sql.session.timeZone": "Asia/Tokyo"}):
        table = read(spark, pd.DataFrame({"cell": texts}))
        as_number = dict(zip(texts, each_value(table, table.number("cell", "x")), strict=True))
        as_time = dict(zip(texts, each_value(table, table.timestamp("cell", "x"), F.unix_seconds), strict=True))
    for found, good, bad in ((as_number, numbers, not_numbers), (as_time, times, not_times)):
        expected = {text: (value, False) for text, value in good.items()} | dict.fromkeys(bad, (None, True))
        expected |= dict.fromkeys(["", " "], (None, False))
        assert {text: found[text] for text in expected} == expected


def test_typed_columns_keep_their_values_in_any_zone(spark):
    columns = {
        "seller.id": "7.0D",
        "a`b": "cast(70 as decimal(38,18))",
        "spend (USD)": "cast(0.0000004 as decimal(38,18))",
        "${x}": "true",
        "naive": "timestamp_ntz'2026-03-01 23:30:00'",
        "zoned": "timestamp'2026-03-01 23:30:00Z'",
        "day": "date'2026-03-01'",
        "millis": f"{INSTANT}000L",
    }
    with session_with(spark, {"spark.sql.session.timeZone": "Asia/Tokyo"}):
        table = read(spark, spark.range(1).selectExpr(*columns.values()).toDF(*columns))
        row = table.frame.select(
            *(table.identifier(name, "x").value for name in ("seller.id", "a`b", "naive", "zoned", "day")),
            *(table.number(name, "x").value for name in ("Spend (usd) ", "${x}")),
            *(F.unix_seconds(table.timestamp(name, "x").value) for name in ("naive", "zoned", "millis", "day")),
        ).first()
    clock = "2026-03-01 23:30:00"
    assert tuple(row) == ("7", "70", clock, clock, "2026-03-01", 4e-7, 1.0, INSTANT, INSTANT, INSTANT, MIDNIGHT)
    with pytest.raises(InputError, match="holds date values, not numbers"):
        table.number("day", "x")
    with pytest.raises(InputError, match=r"no column `seller_id`.*Did you mean `seller.id`.*`millis`"):
        table.identifier("seller_id", "x")


def test_pandas_columns_of_every_type(spark):
    frame = pd.DataFrame(
        {
            "big": np.array([2**63 + 1, 1], dtype="uint64"),
            "nullable": pd.array([9007199254740993, None], dtype="Int64"),
            "mixed": [7, "007"],
            "category": pd.Categorical(["a", None]),
            "day": [date(2026, 3, 1), None],
            "decimal": [Decimal("0.0000004"), None],
            "naive": pd.to_datetime(["2026-03-01 23:30", None]),
        },
        index=[5, 5],
    )
    with session_with(spark, {"spark.sql.session.timeZone": "Asia/Tokyo"}):
        table = read(spark, frame)
        rows = table.frame.select(
            *(table.text(name, "x").value for name in frame.columns[:5]),
            table.number("decimal", "x").value,
            F.unix_seconds(table.timestamp("naive", "x").value),
        ).collect()
    assert [tuple(row) for row in rows] == [
        (str(2**63 + 1), "9007199254740993", "7", "a", "2026-03-01", 4e-7, INSTANT),
        ("1", None, "007", None, None, None, None),
    ]


def test_float_ids_match_integers_only_where_no_digit_is_lost(spark, tmp_path):
    table = read(spark, spark.sql("select explode(array(7D, 9007199254740992D, 1.5D, double('nan'), null)) as id"))
    assert each_value(table, table.identifier("id", "x")) == [("7", False), *[(None, True)] * 4]
    table = read(spark, saved(tmp_path, "ids.csv", "pandas,excel\n7.0,12\n9007199254740992.0,1.23457E+15\n"))
    assert each_value(table, table.identifier("pandas", "x")) == [("7", False), (None, True)]
    assert [broken for _, broken in each_value(table, table.identifier("excel", "x"))] == [False, True]


def test_what_is_ambiguous_is_refused_until_an_option_settles_it(spark, tmp_path):
    path = saved(tmp_path, "orders.csv", "amount;day\n1.234;01/03/2026\n")
    table = read(spark, path)
    number, day = faults(table, table.number("amount", "x"), table.timestamp("day", "x"))
    assert "decimal" in number.remedy
    assert "dayFirst" in day.remedy
    table = read(spark, {"path": path, "options": {"decimal": ",", "dayFirst": True}})
    assert each_value(table, table.number("amount", "x")) == [(1234, False)]
    assert each_value(table, table.timestamp("day", "x"), F.unix_seconds) == [(MIDNIGHT, False)]


def test_an_id_is_read_by_its_own_spelling(spark, tmp_path):
    same = {"2.0": "2", "3,0": "3", "4.00": "4", "-5.0": "-5", "1e+05": "100000", "1.2E7": "12000000"}
    same |= {text: text for text in ("1", "007", "2.10", "1.000", "1e5", "a.0", "1.0.0", "9007199254740993")}
    lost = ["9007199254740992.0", "1.23457E+15", "1.23457e+06", "1e+16"]
    for position, text in enumerate([*same, *lost]):
        saved(tmp_path, f"ids/{position:02}.csv", f"id;row\n{text};{position}\n")
    for source in (tmp_path / "ids", pd.DataFrame({"id": [*same, *lost], "row": range(len(same) + len(lost))})):
        table = read(spark, source)
        ids = table.identifier("id", "x")
        rows = each_value(table, ids, lambda value: F.struct(F.col("row").cast("int"), value))
        found = [(value, broken) for (_, value), broken in sorted(rows)]
        assert found[: len(same)] == [(value, False) for value in same.values()]
        assert [broken for _, broken in found[len(same) :]] == [True] * len(lost)


def test_a_float_id_far_below_the_head_is_the_whole_number(spark, tmp_path):
    table = read(spark, saved(tmp_path, "log.csv", "id,note\n" + f"2,{'x' * 999}\n" * 1100 + "2.0,x\n"))
    assert table.frame.select(table.identifier("id", "x").value).distinct().collect() == [("2",)]


def test_labels_keep_their_spelling_unless_all_are_whole_numbers(spark, tmp_path):
    table = read(spark, saved(tmp_path, "a.csv", "store,version\n1,2.0\n1.0,2.10\n"))
    assert each_value(table, table.text("store", "x")) == [("1", False)] * 2
    assert each_value(table, table.text("version", "x")) == [("2.0", False), ("2.10", False)]
    table = read(spark, pd.DataFrame({"x": [2.0, 0.1, 0.00007, 12345678.5, 1e20, 1.5e-9]}))
    labels = [label for label, _ in each_value(table, table.text("x", "x"))]
    assert labels == ["2", "0.1", "0.00007", "12345678.5", "1E20", "1.5E-9"]


def experiment(outcomes, **more):
    edges = pd.DataFrame({"id": [1, 2], "seller": ["s", "t"]})
    arms = pd.DataFrame({"seller": ["s", "t"], "arm": [0, 1]})
    return {
        "edges": {"source": edges, "outcome_unit": "id", "diversion_unit": "seller"},
        "assignment": {"source": arms, "diversion_unit": "seller", "treatment": "arm", "probability": 0.5},
        "outcomes": {"source": outcomes, "outcome_unit": "id", "metrics": ["spend"], **more},
    }


@pytest.mark.parametrize(
    ("text", "more"),
    [
        ("id;spend;other\n1;1.234;2.1\n2;980;2.2", {}),
        ("id\tspend\tother\n1\t1.234\t1,2\n2\t980\t2,2", {}),
        ('id,spend,other\n1,"1,234",2.1\n2,980,2.2', {"segments": ["other"]}),
    ],
)
def test_a_column_that_is_not_read_as_a_number_settles_no_doubt(spark, tmp_path, text, more):
    path = str(saved(tmp_path, "outcomes.csv", text))
    (fault,) = reading_support.faults(spark, experiment(path, **more))
    assert "`spend`" in fault.problem
    assert "decimal" in fault.remedy


def test_the_metrics_of_a_source_share_their_decimal_mark(spark, tmp_path):
    path = str(saved(tmp_path, "outcomes.csv", "id;spend;other\n1;1.234;1,2\n2;980;2,2"))
    _, tables = reading_support.read(spark, experiment(path, metrics=["spend", "other"]))
    first = tables["outcomes"].set_index("outcome_unit").metrics["1"]
    assert first["spend"] == 1234


def test_a_categorical_is_a_category_and_a_date_is_a_number_of_days(spark, tmp_path):
    days = ["2026-03-01", "2026-03-13"]
    frame = pd.DataFrame({"id": [1, 2], "spend": 1.0, "text": days, "time": pd.to_datetime(days)})
    frame = frame.assign(day=frame.time.dt.date, german=["01.03.2026", "13.03.2026"])
    dates = ["text", "time", "day", "german"]
    expected = {"1": dict.fromkeys(dates, MIDNIGHT / 86400), "2": dict.fromkeys(dates, MIDNIGHT / 86400 + 12)}
    _, tables = reading_support.read(
        spark, experiment(reading_support.write(tmp_path, "a.csv", frame), covariates=dates)
    )
    assert tables["outcomes"].set_index("outcome_unit").covariates.to_dict() == expected
    declared = {"store": [3, 4], "tier": [1.0, 2.5], "cohort": days}
    frame = frame.assign(**{name: pd.Categorical(values) for name, values in declared.items()})
    _, tables = reading_support.read(spark, experiment(frame, covariates=[*dates, *declared]))
    units = tables["outcomes"].set_index("outcome_unit")
    assert units.covariates.to_dict() == expected
    assert units.categories["1"] == {"store": "3", "tier": "1", "cohort": "2026-03-01"}


def test_a_pandas_frame_of_many_batches_or_none_keeps_its_rows(spark):
    for count in (0, 120_001):
        frame = pd.DataFrame({"n": np.arange(count), "empty": None, "flag": pd.array([True] * count, dtype="boolean")})
        totals = read(spark, frame).frame.selectExpr("count(flag)", "count(empty)", "coalesce(sum(n), 0)").first()
        assert tuple(totals) == (count, 0, count * (count - 1) // 2)


def test_python_times_of_any_year_and_zone_in_a_pandas_frame(spark):
    far = datetime(9999, 12, 31, tzinfo=timezone.utc)
    moments = [far, datetime(2026, 3, 1, 23, 30), pd.Timestamp("2026-03-02 08:30+09:00"), pd.NaT]
    table = read(spark, pd.DataFrame({"at": pd.Series(moments, dtype=object)}))
    found = each_value(table, table.timestamp("at", "x"), F.unix_seconds)
    assert found == [(seconds, False) for seconds in (far.timestamp(), INSTANT, INSTANT, None)]


def test_only_the_columns_that_the_settings_may_name_are_wanted():
    metrics = {"m": {"sum": "Amount", "where": "`Order Kind` = 'x'"}, "n": {"any": "context.country = 'note'"}}
    block = Outcomes(source="a.csv", outcome_unit="buyer_id", metrics=metrics, covariates=["age"], where="a.b > 0")
    wanted = may_be_named([block])
    assert all(map(wanted, ["Buyer ID", "amount", "order kind", "context", "AGE", "a", "a.b"]))
    assert not any(map(wanted, ["note", "country", "seller"]))
