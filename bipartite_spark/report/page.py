"""The blocks that a page is made of, and their rendering as HTML that needs no other file.

The report, the studies and the plan each build a list of `Section`s and pass it to `render_page`. The markup is in
`templates/`. All text is escaped.
"""

from __future__ import annotations

import base64
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import TYPE_CHECKING, Literal

from bipartite_spark.report.formatting import plain

if TYPE_CHECKING:
    from jinja2 import Environment
    from markupsafe import Markup
    from matplotlib.figure import Figure

Tone = Literal["good", "bad", "warn", "plain"]


@dataclass(frozen=True)
class Table:
    """A table whose cells are text already.

    The first `labels` columns and the last `remarks` are words. Those between are numbers, and are set flush right.
    """

    columns: Sequence[str]
    rows: Sequence[Sequence[str]]
    caption: str = ""
    labels: int = 1
    remarks: int = 0
    marked: Sequence[int] = ()
    """The positions of rows that stand out."""


@dataclass(frozen=True)
class Chart:
    """A figure, or several that are read alike, over one caption. Charts that follow each other stand side by side."""

    figures: Figure | Sequence[Figure]
    caption: str
    wide: bool = False
    """Takes the page's whole width, and scrolls sideways on a phone."""


@dataclass(frozen=True)
class Callout:
    """A paragraph that stands out, with a bold `title` and a colour from its `tone`."""

    title: str
    text: str = ""
    tone: Tone = "plain"


@dataclass(frozen=True)
class Card:
    """One large number, and what it means. Cards that follow each other stand side by side."""

    title: str
    figure: str
    beside: str = ""
    text: str = ""
    details: Sequence[tuple[str, str, str]] = ()
    """Each a name, a value and a remark."""
    tone: Tone = "plain"
    """Colours the card. Its text must say the same."""
    address: str = ""
    """A page that the title links to, as a relative URL."""


@dataclass(frozen=True)
class Note:
    """Small print."""

    text: str


@dataclass(frozen=True)
class Folded:
    """Blocks that show when the reader opens them."""

    title: str
    blocks: Sequence[Block]


Block = str | Table | Chart | Callout | Card | Note | Folded
"""Text is a paragraph. In paragraphs, captions, callouts and notes, `backticks` mark code."""


@dataclass(frozen=True)
class Section:
    """A section without blocks is left out. One without a title has no heading and is not in the contents."""

    title: str
    blocks: Sequence[Block]


def render_page(title: str, sections: Iterable[Section], subtitle: str = "") -> str:
    """Render a whole HTML page, with its styles and figures inside it.

    Args:
        title: The page's heading.
        sections: Its content, in order. Three or more with titles get a table of contents.
        subtitle: A line under the heading.

    Returns:
        The page's text.
    """
    return _render(title, sections, subtitle, whole=True)


def render_fragment(title: str, sections: Iterable[Section], subtitle: str = "") -> str:
    """Render like `render_page`, but for a notebook's cell: the styles touch nothing outside it."""
    return _render(title, sections, subtitle, whole=False)


def _render(title: str, sections: Iterable[Section], subtitle: str, whole: bool) -> str:
    shown = [section for section in sections if section.blocks]
    return _environment().get_template("page.html").render(title=title, subtitle=subtitle, sections=shown, whole=whole)


@cache
def _environment() -> Environment:
    from jinja2 import Environment, FunctionLoader, StrictUndefined

    environment = Environment(
        loader=FunctionLoader(
            lambda name: files("bipartite_spark.report").joinpath(f"templates/{name}").read_text("utf-8")
        ),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(plain=plain, prose=_prose, runs=_runs, images=_images)
    return environment


def _prose(text: str) -> Markup:
    from markupsafe import Markup, escape

    return Markup(re.sub(r"`([^`]+)`", r"<code>\1</code>", str(escape(plain(text)))))


def _runs(blocks: Sequence[Block]) -> list[tuple[str, list[Block]]]:
    """Neighbours of one kind, together."""
    runs: list[tuple[str, list[Block]]] = []
    for block in blocks:
        kind = "text" if isinstance(block, str) else type(block).__name__.lower()
        if not runs or runs[-1][0] != kind:
            runs.append((kind, []))
        runs[-1][1].append(block)
    return runs


def _images(chart: Chart) -> list[tuple[str, str]]:
    """The title and the address of each figure. As images, the figures' ids and styles stay apart."""
    from bipartite_spark.report.figures.style import as_svg

    figures = chart.figures if isinstance(chart.figures, Sequence) else [chart.figures]
    return [
        (
            figure.texts[0].get_text() if figure.texts else chart.caption,
            "data:image/svg+xml;base64," + base64.b64encode(as_svg(figure).encode()).decode(),
        )
        for figure in figures
    ]
