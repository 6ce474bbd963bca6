"""The HTML report and its figures, from the stored tables alone."""

from __future__ import annotations

from bipartite_spark.report import formatting
from bipartite_spark.report.page import Section, Table, render_fragment, render_page
from bipartite_spark.report.tables import Tables

__all__ = ["Tables", "formatting", "notebook_summary", "write_report"]


def _summary(tables: Tables) -> Section:
    rows = [
        [row.metric, row.effect, *formatting.estimate_and_ends(row.estimate, row.ci_low, row.ci_high)]
        for row in tables.estimates[tables.estimates.headline & tables.estimates.segment.isna()].itertuples()
    ]
    return Section("", [Table(["metric", "effect", "estimate", "low", "high"], rows, labels=2)])


def write_report(tables: Tables) -> str:
    return render_page("Report", [_summary(tables)])


def notebook_summary(tables: Tables) -> str:
    return render_fragment("Report", [_summary(tables)])
