import json
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bipartite_spark.stages.amazon.metadata import Product, parse_price, parse_product, parse_ranks, parse_record

quick = settings(derandomize=True, deadline=None, max_examples=100)
debris = st.text() | st.text("0123456789,.$#>-( in&;{}[]'\":\\")
values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | debris,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(debris, inner, max_size=3),
    max_leaves=5,
)


@pytest.mark.parametrize(
    ("value", "ranks"),
    [
        ("1,786 in Gift Cards (", {"Gift Cards": 1786}),
        (
            [">#2,893,775 in Toys & Games (See Top 100 in Toys & Games)", ">#9 in Gift Cards > Kids"],
            {"Toys & Games": 2893775},
        ),
        ("&gt;#5 in Home &amp; Kitchen (See top 100)", {"Home & Kitchen": 5}),
        ("#12 Paid in Kindle Store (", {"Kindle Store": 12}),
        ("See Top 100 in Toys & Games", {}),
        ({"Camera &amp; Photo": 3, "Books": 0}, {"Camera & Photo": 3}),
        ([], {}),
    ],
)
def test_ranks(value, ranks):
    assert parse_ranks(value) == ranks


@pytest.mark.parametrize(
    ("value", "price"),
    [("$1,234.50", 1234.5), ("$10.00 - $20.00", 15), (3, 3), ("from 4.99", 4.99), ("", None), (".a{width:10px}", None)],
)
def test_prices(value, price):
    assert parse_price(value) == price


def test_each_years_format():
    line = "{'asin': '007', 'title': 'caf\\xe9 \\d', 'price': 2.5, 'x': None, "
    line += "'salesRank': {'Pets': 4}, 'related': {'also_viewed': ['b', 'b']}}"
    assert parse_product(line) == Product("007", 2.5, {"Pets": 4}, ["b"])
    squeezed = parse_product('{"asin": "a", "price": "", "rank": "1,234inClothing,ShoesJewelry(", "also_view": []}')
    assert squeezed.rank_in("clothing, shoes &amp; jewelry") == 1234
    line = json.dumps({"parent_asin": "p", "details": {"Best Sellers Rank": {"Gift Cards": 3100, "Kids": 12}}})
    assert parse_product(line) == Product("p", None, {"Gift Cards": 3100}, [])


def test_text_is_never_run(tmp_path):
    marker = tmp_path / "ran"
    assert parse_record(f"{{'asin': open({str(marker)!r}, 'w').name}}") is None
    assert not marker.exists()
    for line in (
        "{'a': 9**9**9}",
        "[" * 100_000,
        "{'a': " + "-" * 100_000 + "1}",
        "{'a': " + "9" * 100_000 + "}",
        "{[]: 1}",
    ):
        assert parse_product(line) is None


@quick
@given(debris)
def test_any_line_is_a_record_or_none(line):
    assert isinstance(parse_record(line), dict | None)


@quick
@given(values, values, values)
def test_any_values_give_a_sound_product(price, rank, related):
    record = {"asin": "a", "price": price, "rank": rank, "related": related, "also_view": related, "details": rank}
    product = parse_product(json.dumps(record))
    assert product.price is None or 0 <= product.price < math.inf
    assert all(rank >= 1 for rank in product.ranks.values())


@quick
@given(st.integers(1, 10**8), st.integers(0, 10**8), st.text())
def test_what_is_written_is_read_back(rank, cents, title):
    record = {"asin": "a", "title": title, "price": f"${cents / 100:,.2f}", "rank": f"{rank:,} in Books ("}
    for line in (json.dumps(record), ascii(record)):
        assert parse_product(line) == Product("a", cents / 100, {"Books": rank}, [])
