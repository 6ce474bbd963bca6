"""What the sections on effects share: a row of figures, and the notes of a table's rows."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

from bipartite_spark.report.figures.plots import NothingToPlot
from bipartite_spark.report.formatting import listing
from bipartite_spark.report.page import Block, Chart, Note
from bipartite_spark.report.tables import Row, Subject, Tables, subject_of, text_or_none
from bipartite_spark.report.wording import left_out, name_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_PANELS = 4
MOST_ROWS = 300
_MOST_NOTES = 6


def panels(draw: Callable[..., Figure], subjects: Sequence[tuple[str | None, ...]], caption: str) -> list[Block]:
    """A figure for each of the first few subjects that have one."""
    figures = []
    for subject in subjects[:MOST_PANELS]:
        with suppress(NothingToPlot):
            figures.append(draw(*subject))
    if len(subjects) > MOST_PANELS:
        caption += left_out(len(figures), len(subjects), "figures", f"`result.plot.{draw.__name__}`")
    return [Chart(figures, caption)] if figures else []


def per_unit(tables: Tables) -> list[tuple[str]]:
    """The metrics that are no ratios, as the arguments of a figure."""
    return [(metric,) for metric in tables.metrics if metric not in tables.layout.ratios]


def notes(tables: Tables, rows: Iterable[Row], name: Callable[[Row], str] | None = None) -> list[Block]:
    """Each note once, after any `name` of its rows, and their metrics and arms if it is not about all of them."""
    about: dict[tuple[str, Subject], dict[str, None]] = {}
    for row in rows:
        if text_or_none(row.note):
            about.setdefault((row.note, subject_of(row)), {})[name(row) if name else ""] = None
    subjects: dict[tuple[str, str], list[str]] = {}
    for (note, subject), names in about.items():
        subjects.setdefault((note, listing(names, 12)), []).append(name_of(subject))
    found: list[Block] = []
    for (note, named), own in list(subjects.items())[:_MOST_NOTES]:
        if len(own) < len(tables.subjects):
            named = f"{named} ({listing(own)})" if named else listing(own)
        found.append(Note(f"{named}: {note}" if named else note))
    return found
