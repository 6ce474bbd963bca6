"""The report's sections in their order, and its first screen alone for a notebook.

`Result` calls both functions. A new section is a function in `sections/` and one line in `write_report`.
"""

from __future__ import annotations

from bipartite_spark.report.figures.plots import Plots
from bipartite_spark.report.page import render_fragment, render_page
from bipartite_spark.report.sections import data, record
from bipartite_spark.report.sections.effects import effect_sections
from bipartite_spark.report.sections.first_screen import first_screen, subtitle
from bipartite_spark.report.tables import Tables
from bipartite_spark.report.wording import Words


def write_report(tables: Tables) -> str:
    """Make the whole report of a run.

    Args:
        tables: The stored rows of the run.

    Returns:
        HTML that needs no other file. Nothing is written to disk.
    """
    words, plots = Words(tables), Plots(tables)
    sections = [
        first_screen(tables, words),
        data.confounding(tables, words),
        *effect_sections(tables, words, plots),
        data.amazon(tables, words),
        data.weights(tables, words, plots),
        data.graph(tables, words, plots),
        record.checks(tables),
        record.provenance(tables),
    ]
    return render_page(tables.settings["name"], sections, subtitle(tables, words))


def notebook_summary(tables: Tables) -> str:
    """Make the report's first screen, as HTML for a notebook's cell. It draws no figures."""
    words = Words(tables)
    return render_fragment(tables.settings["name"], [first_screen(tables, words)], subtitle(tables, words))
