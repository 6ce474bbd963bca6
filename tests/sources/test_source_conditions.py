"""Users' SQL selects the same rows from every format, in every session."""

import json
from functools import reduce

import pandas as pd
import pytest
import reading_support
from pyspark.sql import functions as F
from values_support import read, saved, session_with

from bipartite_spark.errors import InputError
from bipartite_spark.sources.sql.conditions import compile_condition
from bipartite_spark.sources.validation import Validator

TEXT = pd.DataFrame(
    {
        "row": ["a", "b", "c"],
        "sku": ["12345678", "12999999", "1234"],
        "v": ["2.1", "2.10", "3"],
        "amount": ["0.5", "0", "20"],
        "n": ["1", "0", "4"],
        "long": ["9007199254740993", "9007199254740992", "7"],
        "paid": ["True", "False", None],
        "day": ["2026-03-01", "2026-03-13", "2026-04-02"],
        "placed": ["2026-03-01T20:00:00Z", "2026-03-02T00:00:00Z", "2026-10-04T02:30:00Z"],
    }
)
TYPED = TEXT.astype({"sku": "int64", "amount": float, "n": "int64", "long": "int64"}).assign(
    paid=[True, False, None], day=pd.to_datetime(TEXT.day).dt.date, placed=pd.to_datetime(TEXT.placed)
)
VALUES = {
    "sku like '12%'": "abc",
    "substr(sku, 1, 3) = '129' or length(SKU) = 4": "bc",
    "cast(sku as string) = '1234' or sku || 'x' = '12999999x'": "bc",
    "v = '2.10'": "b",
    "v not in ('2.1', '3')": "b",
    "coalesce(v, '') != '2.10'": "ac",
    "case v when '2.10' then true else amount > 1 end": "bc",
    "(v, n) in (('2.10', 0), ('2.10', 1))": "b",
    "array_contains(array('2.10'), v)": "b",
    "sku like any ('129%', '1234')": "bc",
    "v = 2.1": "ab",
    "amount > 0 -- and a comment": "ac",
    "amount between 0.25 and 3 and not n in (0, 4)": "a",
    "-amount * 2 < -n": "c",
    "abs(amount) >= n + 0": "bc",
    "n != 0 and amount / n > 1": "c",
    "n = 0 or amount / n < 1": "ab",
    "if(n = 0, false, amount / n > 1)": "c",
    "n != 'test'": "abc",
    "long = 9007199254740993": "a",
    "long % 2 = 1": "ac",
    "paid": "a",
    "paid = false or paid is null": "bc",
    "exists(array(1, 4), v -> v = cast(n as int))": "ac",
}
TIMES = {
    "placed >= '2026-03-02'": "bc",
    "placed < '2026-03-02T09:00:00+09:00'": "a",
    "placed >= timestamp '2026-03-02 00:00:00' and placed < date '2026-04-01'": "b",
    "placed between '2026-10-04 02:15' and '2026-10-04 02:45'": "c",
    "date(placed) = '2026-03-01'": "a",
    "cast(placed as date) in ('2026-03-02', '2026-10-04')": "bc",
    "hour(placed) in (2, 20)": "ac",
    "extract(day from placed) = 1": "a",
    "date_format(placed, 'yyyy-MM-dd HH') = '2026-03-01 20'": "a",
    "placed + interval 4 hours = '2026-03-02'": "a",
    "day - interval 1 day < '2026-03-01'": "a",
    "unix_timestamp(placed) = 1772395200": "a",
    "timestamp_seconds(1772395200 + n * 14400) = '2026-03-02'": "a",
    "to_timestamp(placed) < to_timestamp('02/03/2026', 'dd/MM/yyyy')": "a",
    "placed < current_timestamp() + interval 3650 days": "abc",
    "day >= '2026-03-13'": "bc",
    "day in ('2026-03-01', '2026-04-02')": "ac",
    "datediff(placed, day) = 0": "a",
}


def selected(table, conditions):
    """For each condition, the rows that it selects. None of them may break a rule."""
    compiled = [compile_condition(table, sql, "where") for sql in conditions]
    rules = {rule.problem: rule.broken for each in compiled for rule in each.rules}
    broken = reduce(lambda found, rule: found | rule.eqNullSafe(True), rules.values(), F.lit(False))
    values = [each.value.alias(f"_{at}") for at, each in enumerate(compiled)]
    rows = sorted(table.frame.select("row", broken.alias("broken"), *values).collect())
    assert not any(row.broken for row in rows)
    return {sql: "".join(row[0] for row in rows if row[at]) for at, sql in enumerate(conditions, 2)}


def source_in(form, spark, folder):
    if form == "csv":
        return reading_support.write(folder, "rows.csv", TEXT)
    if form == "json":
        return saved(folder, "rows.jsonl", TEXT.to_json(orient="records", lines=True))
    if form == "parquet":
        return reading_support.write(folder, "rows.parquet", TYPED.assign(placed=TYPED.placed.dt.tz_localize(None)))
    if form == "delta":
        from deltalake import write_deltalake

        write_deltalake(folder / "rows", TYPED)
        return folder / "rows"
    return {"pandas": TYPED, "spark text": spark.createDataFrame(TEXT.values.tolist(), list(TEXT))}[form]


@pytest.mark.parametrize(
    ("form", "ansi"),
    [
        ("csv", "true"),
        ("json", "false"),
        ("parquet", "false"),
        ("delta", "true"),
        ("pandas", "false"),
        ("spark text", "true"),
    ],
)
def test_a_condition_selects_the_same_rows_in_any_format_and_zone(spark, tmp_path, form, ansi):
    # Melbourne's clocks skip 02:30 on 4 October 2026.
    with session_with(spark, {"spark.sql.session.timeZone": "Australia/Melbourne", "spark.sql.ansi.enabled": ansi}):
        table = read(spark, source_in(form, spark, tmp_path))
        assert selected(table, [*VALUES, *TIMES]) == VALUES | TIMES


def test_local_spellings_are_numbers_and_times(spark, tmp_path):
    text = "row;Net Amount;cost;day\na;12,5;9;13.03.2026\nb;-1.000,5;2;28.02.2026\n"
    expected = {
        "`net amount` > 0": "a",
        "net_amount > '9'": "a",
        "net_amount > cost": "a",
        "day >= '2026-03-01'": "a",
        "day = '2026-02-28'": "b",
        "day = '28.02.2026'": "b",
        "month(day) = 2": "b",
    }
    assert selected(read(spark, saved(tmp_path, "rows.csv", text)), expected) == expected


def test_nested_keys(spark, tmp_path):
    contexts = {"a": {"country": "DE", "app": {"size": 0.5}}, "b": {"country": "FR", "app": {"size": 0.0}}}
    records = [{"row": row, "context": context} for row, context in contexts.items()]
    expected = {"context.country = 'FR'": "b", "context['country'] like 'D%'": "a", "context.app.size > 0": "a"}
    lines = saved(tmp_path, "rows.jsonl", "\n".join(map(json.dumps, records)))
    flat = reading_support.write(tmp_path, "rows.csv", pd.json_normalize(records))
    for source in (lines, flat, reading_support.write(tmp_path, "rows.parquet", pd.DataFrame(records))):
        assert selected(read(spark, source), expected) == expected
    typed = spark.sql("select 'a' as row, map('k', 'x') as m, named_struct('at', timestamp'2026-03-01 20:00:00Z') as s")
    expected = {"m.k = 'x'": "a", "m.other is null": "a", "s.at >= '2026-03-02'": ""}
    with session_with(spark, {"spark.sql.session.timeZone": "Australia/Melbourne"}):
        assert selected(read(spark, typed), expected) == expected


@pytest.mark.parametrize(
    ("sql", "examples"),
    [
        ("Amount > 0 and size != 'other'", ["N/A"]),
        ("size > 39", ["XL"]),
        ("amount is not null", ["N/A"]),
        ("try_cast(amount as double) > 0", []),
        ("amount like '1%' or size = '38'", []),
        ("day > '2026-01-01'", ["01/03/2026"]),
    ],
)
def test_a_cell_that_a_condition_cannot_read_breaks_a_rule(spark, tmp_path, sql, examples):
    table = read(spark, saved(tmp_path, "a.csv", "amount,size,day\n1,38,01/03/2026\nN/A,XL,\n2,40,\n"))
    validator = Validator(counting=True)
    validator.check(table.frame, compile_condition(table, sql, "where").rules)
    assert [fault.example for fault in validator.faults()] == examples


@pytest.mark.parametrize(
    ("sql", "message"),
    [
        ("n = = 1", "is not valid SQL"),
        ("n > 0) or (true", r"a `\)` has no `\(`"),
        ("(" * 500 + "true" + ")" * 500, "nested more than"),
        ("n > 0 and", "is not valid SQL"),
        ("n + 1", "is not valid SQL"),
        ("no_such_function(n)", "is not valid SQL.*no_such_function"),
        ("amuont > 0", "no column `amuont`.*Did you mean `amount`"),
        ("sum(n) > 0", "is not valid SQL"),
        ("n.key = 1", "holds no nested keys"),
        ("day >= '13.03.2026'", "as a time, which must be written year first"),
        ("placed >= '2026-06-01 09:00 BST'", "unknown time zone"),
        ("amount > '12,5'", "as a number"),
    ],
    ids=lambda text: text[:20],
)
def test_a_condition_that_is_not_valid_is_refused(spark, sql, message):
    with pytest.raises(InputError, match=rf"edges\.where: .*{message}"):
        compile_condition(read(spark, TYPED), sql, "edges.where")


def test_a_condition_that_fails_on_a_row_is_blamed_unless_that_row_is_left_out(spark):
    arms = {"source": TYPED.assign(arm=[0, 1, 1]), "diversion_unit": "sku", "treatment": "arm", "probability": 0.5}
    metrics = {"dear": {"any": "amount / n > 1"}, "some": {"any": "amount / 2 > 0"}}
    conf = {
        "edges": {"source": TYPED, "outcome_unit": "row", "diversion_unit": "sku"},
        "assignment": arms,
        "outcomes": {"source": TYPED, "outcome_unit": "row", "metrics": metrics},
    }
    with session_with(spark, {"spark.sql.ansi.enabled": "true"}):
        with pytest.raises(InputError, match=r"^outcomes\.metrics\.dear\.any: fails on a row: Division by zero\. "):
            reading_support.read(spark, conf)
        conf["outcomes"]["where"] = "n > 0"
        _, tables = reading_support.read(spark, conf)
    assert tables["outcomes"].set_index("outcome_unit").metrics["c"] == {"dear": 1, "some": 1}
