"""What the figures draw, against the tables."""

import io
from dataclasses import replace

import matplotlib
import numpy as np
import pytest
import report_support as support
from matplotlib import pyplot
from matplotlib.backends.backend_svg import FigureCanvasSVG
from scipy.sparse import csr_matrix

from bipartite_spark.errors import BipartiteError
from bipartite_spark.report import Plots, write_report
from bipartite_spark.report.figures.style import as_svg
from bipartite_spark.stats.engine.from_arrays import experiment


@pytest.fixture(scope="module")
def plain():
    return support.plain_tables()


def intervals(figure):
    """Each line's name, and the ends that are drawn on it."""
    axes = figure.axes[0]
    names = [label.get_text() for label in axes.get_yticklabels()]
    drawn = [line.get_xydata() for line in axes.lines if line.get_transform() == axes.transData]
    return {names[int(points[0, 1])]: tuple(points[:, 0]) for points in drawn if len(points) == 2}


def test_every_estimator_is_drawn_at_its_stored_interval(plain):
    drawn = {name.split()[0]: ends for name, ends in intervals(Plots(plain).estimators()).items()}
    rows = plain.estimates.query("effect == 'launch' and status == 'ok'")
    assert drawn == {row.estimator: (row.ci_low, row.ci_high) for row in rows.itertuples()}


def test_a_wild_estimate_is_cut_off_and_keeps_its_number(plain):
    rows = plain.estimates.copy()
    rows.loc[rows.estimator == "gam", ["estimate", "ci_low", "ci_high"]] = 5e6, 4e6, 6e6
    axes = Plots(replace(plain, estimates=rows)).estimators().axes[0]
    assert axes.get_xlim()[1] < 100
    assert "+5.00 million" in [text.get_text() for text in axes.texts]


def test_effects_per_stratum_and_per_unit_never_share_an_axis():
    _, graph, treated, orders = support.market()
    data = experiment(graph, treated, 0.5, {"spend": orders})
    data = type(data)(replace(data.units, layout=data.layout.model_copy(update={"strata": 10})), data.diversion_units)
    given = support.experiment_settings(["spend"], quantile_strata=10, estimators=["erl", "tsls", "naive"])
    figure = Plots(support.tables_of(data, given)).estimators()
    assert set(intervals(figure)) == {"tsls", "naive (biased)"}
    assert figure.axes[0].get_xlabel() == "change per stratum of exposure"


def test_the_curve_and_the_histogram_are_the_stored_ones(plain):
    line = Plots(plain).dose_response(estimators=["tsls"]).axes[0].lines[0]
    curve = plain.dose_response.query("estimator == 'tsls'")
    np.testing.assert_array_equal(line.get_xydata(), curve[["exposure", "estimate"]])
    _, graph, treated, _ = support.market()
    counts = Plots(plain).exposure().axes[0].patches[0].get_data().values
    np.testing.assert_array_equal(counts[:5], np.bincount((graph @ treated).astype(int))[:5])


def test_exposures_that_some_units_cannot_reach_are_hollow():
    random = np.random.default_rng(0)
    buyer = np.concatenate([np.arange(400), np.arange(200)])
    graph, treated = csr_matrix((np.ones(600), (buyer, np.arange(600)))), random.integers(2, size=600)
    data = experiment(graph, treated, 0.5, {"spend": graph @ treated + random.normal(size=400)})
    tables = support.tables_of(data, support.experiment_settings(["spend"], estimators=["exact_ipw"]))
    hollow = [line for line in Plots(tables).dose_response().axes[0].lines if line.get_markerfacecolor() == "white"]
    assert [list(line.get_xdata()) for line in hollow] == [[2]]
    assert "A hollow point" in write_report(tables)


def test_degrees_are_the_graphs(plain):
    degrees = support.market()[1].getnnz(axis=1)
    bars = [bar.get_height() for bar in Plots(plain).degrees().axes[0].patches]
    assert bars[:4] == list(np.histogram(degrees, [0, 1, 2, 4, 8, 1000])[0][:4])


def test_drawing_leaves_matplotlib_as_it_was(plain):
    before, plots = dict(matplotlib.rcParams), Plots(plain)
    for draw in (plots.lifts, plots.balance, plots.weights, plots.concentration):
        draw().savefig(io.BytesIO(), format="png", dpi=20)
    assert pyplot.get_fignums() == []
    assert dict(matplotlib.rcParams) == before


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda plots: plots.estimators("spent"), "no metric 'spent'. The metrics are spend"),
        (lambda plots: plots.estimators(arm="b"), "leave `arm` out"),
        (lambda plots: plots.dose_response(estimators=["erl"]), "curves of spend by naive"),
        (lambda plots: plots.degrees("left"), "not 'left'"),
        (lambda plots: plots.direct(), "no `direct` estimate"),
        (lambda plots: plots.segments(), "no headline by segment"),
        (lambda plots: plots.history(), "no estimates on several dates"),
        (lambda plots: plots.periods(), "no periods"),
    ],
)
def test_a_figure_that_does_not_exist_is_refused_with_the_reason(plain, draw, message):
    with pytest.raises(BipartiteError, match=message):
        draw(Plots(plain))


@pytest.mark.parametrize("name", ["estimators", "dose_response", "balance", "concentration"])
def test_the_reports_quick_layout_is_within_two_points_of_constrained_layout(plain, name):
    quick, constrained = (getattr(Plots(plain), name)() for _ in range(2))
    as_svg(quick)
    FigureCanvasSVG(constrained).print_svg(io.StringIO())
    np.testing.assert_allclose(quick.axes[0].bbox.extents, constrained.axes[0].bbox.extents, atol=2)
