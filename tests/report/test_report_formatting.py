import math
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bipartite_spark.report import formatting
from bipartite_spark.report.wording import noun, plural


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (0.0, "0"),
        (0.012345, "0.0123"),
        (-12.345, "−12.3"),
        (9.9996, "10.0"),
        (12345, "12,300"),
        (999_999, "1.00 million"),
        (-2.5e9, "−2.50 billion"),
        (1.234e-9, "1.23e−09"),
        (math.nan, "–"),
        (None, "–"),
        (-math.inf, "−∞"),
    ],
)
def test_numbers(value, text):
    assert formatting.number(value) == text


@given(st.floats(-1e300, 1e300, allow_subnormal=False))
def test_a_number_reads_back_to_three_digits(value):
    digits, _, word = formatting.number(value, signed=True).replace("−", "-").replace(",", "").partition(" ")
    scale = {"": 1, "million": 1e6, "billion": 1e9, "trillion": 1e12}[word]
    assert float(digits) * scale == pytest.approx(value, rel=0.0051, abs=0)


def test_a_small_share_does_not_read_as_zero():
    assert [formatting.percent(share) for share in (0.1234, -0.00004, 0, None)] == ["12.3%", "−0.004%", "0%", "–"]


def test_a_narrow_interval_gets_the_digits_that_tell_its_ends_apart():
    assert formatting.estimate_and_ends(100.02, 100.01, 100.04) == ("+100.02", "+100.01", "+100.04")
    assert formatting.estimate_and_ends(0.05002, 0.05001, 0.05004, relative=True) == ("+5.002%", "+5.001%", "+5.004%")
    assert formatting.estimate_and_ends(1.0, math.nan, math.nan) == ("+1.00", "–", "–")


def test_lists_and_long_names_are_cut():
    assert formatting.listing("abc") == "a, b and c"
    assert formatting.listing("abcdefgh", 3) == "a, b and 6 more"
    assert formatting.plain("revenue_per_visit_in_week_12", 15) == "revenue_p…ek_12"


def test_units_are_named_after_their_column_only_where_it_is_plain():
    columns = ("buyer_id", "companyId", "seller", "uid", "src_node", "business_id", None)
    assert [plural(noun(column, "unit")) for column in columns] == ["buyers", "companies", "sellers", *["units"] * 4]


@pytest.mark.slow
def test_importing_the_report_loads_no_heavy_library():
    code = "import sys, bipartite_spark.report; print({'matplotlib', 'jinja2', 'pyspark'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"
