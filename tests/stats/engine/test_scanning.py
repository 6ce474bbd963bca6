"""Which passes share a scan."""

import pytest

from bipartite_spark.stats.engine.layout import Layout, Segment
from bipartite_spark.stats.engine.passes import Pass
from bipartite_spark.stats.engine.scanning import MOST_HELD_BYTES, rounds

TWENTY_METRICS = [113, 127, 40, 3, 0, 119, 105, 89, 0, 293]


def layout(diversion_units, links=10_000_000):
    return Layout(rows=2_000_000, metrics=("spend",), links=links, diversion_units=diversion_units)


def passes(widths, segment=None):
    return [Pass(dict, sent=width, segment=segment) for width in widths]


def test_each_pass_is_in_one_round_whose_sums_fit_in_a_task():
    groups = rounds(passes(TWENTY_METRICS), layout(300_000))
    assert sorted(at for group in groups for at in group) == list(range(10))
    shared = [sum(TWENTY_METRICS[at] for at in group) for group in groups if len(group) > 1]
    assert 8 * 300_000 * max(shared) <= MOST_HELD_BYTES
    # No two of the widest six can share a round of 174 columns, and the rest fit beside them.
    assert len(groups) == 6


@pytest.mark.parametrize(
    ("widths", "sizes"),
    [
        pytest.param(TWENTY_METRICS, layout(30_000), id="all fits"),
        pytest.param([75, 62, 24, 27, 30], layout(300_000), id="nearly all fits"),
        pytest.param(TWENTY_METRICS, layout(300_000, links=600_000), id="a diversion unit is seldom met again"),
        pytest.param(TWENTY_METRICS, layout(20_000_000, links=10**9), id="no pass fits"),
        pytest.param([0, 0], layout(0, links=0), id="no graph"),
    ],
)
def test_one_scan_serves_all_where_more_would_not_send_less(widths, sizes):
    assert rounds(passes(widths), sizes) == [list(range(len(widths)))]


def test_small_segments_share_one_round():
    small = passes([200, 200, 200], Segment(column="country", value="FR", rows=20_000))
    assert rounds([*passes([200, 200]), *small], layout(300_000)) == [[0], [1], [2, 3, 4]]
