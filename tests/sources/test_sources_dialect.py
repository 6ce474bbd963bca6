"""What the head of a file shows, without Spark."""

import csv
import io

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bipartite_spark.sources.files.options import TextOptions
from bipartite_spark.sources.files.streams import Head, Unreadable
from bipartite_spark.sources.formats.dialect import detect

BODY = "s1,1\ns2,0\ns3,1\n"


def detected(text, complete=True, **stated):
    return detect(Head(text.encode(), complete), TextOptions(**stated))


@pytest.mark.parametrize(
    "above",
    ["", "\n\n", "Arms\n", "Arms,\n,\n", "Arms, March 2026\n\n", "# exported, by hand\n", "Exported,2026-03-01\n\n"],
)
def test_the_header_is_found_below_titles(above):
    dialect, rows = detected(f"{above}seller,treated\n{BODY}")
    assert dialect.names == ("seller", "treated")
    assert rows == [("s1", "1"), ("s2", "0"), ("s3", "1")]


@pytest.mark.parametrize(
    ("text", "names"),
    [
        (",seller,arm\n0,s1,A\n1,s2,B\n", ("", "seller", "arm")),
        ("seller,arm\ns1,A\n\ns2,B\ns3,C\n", ("seller", "arm")),
        ("seller,2025\ns1,1\ns2,2\n", ("seller", "2025")),
        ("seller,,arm\ns1,x,1\ns2,y,0\n", ("seller", "", "arm")),
        ("seller,treated,\n" + BODY, ("seller", "treated")),
        ("seller;spend\ns1;1,5\ns2;2,5\n", ("seller", "spend")),
        ("seller;spend, net\ns1;1,5\ns2;2,5\n", ("seller", "spend, net")),
        ("seller,tags\ns1,a|b|c\ns2,a|b|d\ns3,a|b|e\n", ("seller", "tags")),
        ("seller|arm\ns1|A\n", ("seller", "arm")),
        ("'seller','arm'\n's1','A'\n's2','B'\n", ("seller", "arm")),
        ("buyer id\nb1\nb2\n", ("buyer id",)),
        ("seller,treated\n" + BODY.replace("\n", "\r"), ("seller", "treated")),
    ],
)
def test_names(text, names):
    dialect, rows = detected(text)
    assert dialect.names == names
    assert {len(row) for row in rows} == {len(names)}


def test_only_a_quoted_line_break_makes_a_file_unsplittable():
    assert not detected('a,b\n"x, ""y""",1\n')[0].multiline
    assert detected('a,b\n"x\ny",1\n')[0].multiline
    assert detected('a,b\n1,2\n"cut off by the end\nof the head\n', complete=False)[1] == [("1", "2")]


def test_quotes_escaped_as_spark_writes_them():
    assert detected('a,b\n"say \\"hi\\", ok",1\n')[1] == [('say "hi", ok', "1")]


@pytest.mark.parametrize(
    ("text", "message"),
    [('a,b\n1,2\n3,"open\n4,5\n', "line 3"), ('a,b\n"1,2\n"3",4\n', "line 2")],
)
def test_what_would_lose_or_add_rows_is_refused(text, message):
    with pytest.raises(Unreadable, match=message):
        detected(text)


@settings(derandomize=True, deadline=None, max_examples=100)
@given(
    st.lists(st.tuples(st.text("ab,;\"'\n é", min_size=1, max_size=8), st.integers(0, 999)), min_size=3, max_size=8),
    st.sampled_from(",;\t|"),
)
def test_what_the_csv_module_writes_is_read_back(rows, delimiter):
    rows = [(f"x{text}x", str(number)) for text, number in rows]
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows([("name", "amount"), *rows])
    assert detected(text.getvalue())[1] == rows
