"""The report, and its first screen for a notebook."""

from __future__ import annotations

from bipartite_spark.report import data_sections, record_sections
from bipartite_spark.report.effect_sections import effect_sections
from bipartite_spark.report.page import render_fragment, render_page
from bipartite_spark.report.plots import Plots
from bipartite_spark.report.summary import first_screen, subtitle
from bipartite_spark.report.tables import Tables
from bipartite_spark.report.wording import Words


def write_report(tables: Tables) -> str:
    """The whole report, as HTML that needs no other file."""
    words, plots = Words(tables), Plots(tables)
    sections = [
        first_screen(tables, words),
        data_sections.confounding(tables, words),
        *effect_sections(tables, words, plots),
        data_sections.amazon(tables, words),
        data_sections.weights(tables, words, plots),
        data_sections.graph(tables, words, plots),
        record_sections.checks(tables),
        record_sections.provenance(tables),
    ]
    return render_page(tables.settings["name"], sections, subtitle(tables, words))


def notebook_summary(tables: Tables) -> str:
    """The report's first screen, as HTML for a notebook's cell."""
    words = Words(tables)
    return render_fragment(tables.settings["name"], [first_screen(tables, words)], subtitle(tables, words))
