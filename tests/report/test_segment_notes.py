"""A note about one segment, metric or arm says which, in the terminal and in the report."""

import numpy as np
import pytest
from report_support import BUYERS, Page, experiment_settings, market, tables_of

from bipartite_spark.report import write_report
from bipartite_spark.stats.engine.from_arrays import experiment
from bipartite_spark.terminal import as_text, result_view

NOTE = "The metric is 0 for every unit"


@pytest.fixture(scope="module")
def tables():
    """Only buyers in Germany bring revenue, and nobody has a refund."""
    _, graph, treated, orders = market()
    country = np.array(["DE", "FR", "IT"])[np.arange(BUYERS) % 3]
    metrics = {"revenue": orders * (country == "DE"), "refunds": np.zeros(BUYERS)}
    given = experiment_settings(list(metrics), outcomes={"segments": ["country"]}, estimators=["erl", "tsls"])
    return tables_of(experiment(graph, treated, 0.5, metrics, segments={"country": country}), given)


def test_the_terminal_names_the_segments(tables):
    text = " ".join(as_text(result_view(tables.estimates, tables.checks)).split())
    assert f"revenue, country=FR, country=IT, erl: {NOTE} in this segment." in text
    assert f"revenue, erl: {NOTE}" not in text
    assert f"refunds, erl: {NOTE}." in text


def test_the_report_names_the_segments_and_the_metric(tables):
    sections = Page(write_report(tables)).sections
    assert f"country=FR and country=IT (revenue): {NOTE} in this segment." in sections["Segments"]
    assert f"tsls (refunds): {NOTE}." in sections["Estimates"]
