"""What the terminal and the report take from the tables of estimators and checks."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import report_support as support
from scipy.sparse import csr_matrix

from bipartite_spark.checks import CHECKS, Check
from bipartite_spark.estimators import ESTIMATORS
from bipartite_spark.report import Plots, write_report
from bipartite_spark.stats.engine.from_arrays import experiment
from bipartite_spark.terminal import as_text, result_view


def tables_with(**settings):
    random = np.random.default_rng(0)
    buyer = np.repeat(np.arange(400), 2)
    graph, treated = csr_matrix((np.ones(800), (buyer, np.arange(800)))), random.integers(2, size=800)
    data = experiment(graph, treated, 0.5, {"spend": graph @ treated + random.normal(size=400)})
    return support.tables_of(data, support.experiment_settings(["spend"], **settings))


def lines_of(tables):
    return [label.get_text().split()[0] for label in Plots(tables).estimators().axes[0].get_yticklabels()]


@pytest.mark.parametrize(
    ("headline", "shown", "hidden"),
    [("erl", "exact_ipw", "exact_dd"), ("exact_ipw", "exact_ipw", "exact_dd"), ("exact_dd", "exact_dd", "exact_ipw")],
)
def test_the_same_number_is_not_shown_as_a_second_opinion(headline, shown, hidden):
    tables = tables_with(estimators=["erl", "exact_dd", "exact_ipw"], headline=headline)
    one, other = (tables.estimates[tables.estimates.estimator == name] for name in (shown, hidden))
    assert one.estimate.notna().any()
    np.testing.assert_allclose(one[["estimate", "std_error"]], other[["estimate", "std_error"]], rtol=1e-9)

    terminal = as_text(result_view(tables.estimates, tables.checks))
    section = support.Page(write_report(tables)).sections["Estimates"]
    for text in (terminal.replace("`", ""), section):
        assert f"{hidden} is not shown: it gives the same numbers as {shown}." in text
        assert text.count(hidden) == 1
    assert sorted(lines_of(tables)) == ["erl", shown]
    assert Plots(tables).dose_response().axes[0].get_legend_handles_labels()[1] == [shown, "histogram"]


def test_a_duplicate_that_runs_alone_is_shown():
    tables = tables_with(estimators=["erl", "exact_dd"])
    assert lines_of(tables) == ["erl", "exact_dd"]
    assert "not shown" not in as_text(result_view(tables.estimates, tables.checks))


def test_a_new_estimator_and_a_new_check_need_only_their_rows(monkeypatch):
    tables = tables_with(estimators=["erl"])
    monkeypatch.setitem(ESTIMATORS, "toy", replace(ESTIMATORS["erl"], name="toy", description="a toy's way"))
    monkeypatch.setitem(CHECKS, "toy_check", Check("toy_check", "The toy is broken"))
    estimates = pd.concat([tables.estimates, tables.estimates.assign(estimator="toy", headline=False)])
    checks = pd.concat([tables.checks, tables.checks.head(1).assign(check="toy_check", verdict="warn")])
    tables = replace(tables, estimates=estimates, checks=checks)

    page, terminal = support.Page(write_report(tables)), as_text(result_view(estimates, checks))
    assert lines_of(tables) == ["erl", "toy"]
    assert "a toy's way" in page.sections["Estimates"]
    assert "the toy is broken" in page.first_screen
    assert {"toy", "toy_check"} <= set(terminal.replace(":", " ").split())
