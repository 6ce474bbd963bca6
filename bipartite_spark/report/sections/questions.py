"""The sections on the questions that follow a result: a partial rollout, take-up, which sellers, and whether it lasts.

`effects.effect_sections` places them. Each is empty unless the settings asked its question.
"""

from __future__ import annotations

from bipartite_spark.report import formatting
from bipartite_spark.report.figures.plots import MOST_LINES, Plots
from bipartite_spark.report.formatting import count, percent, plain
from bipartite_spark.report.page import Block, Folded, Section, Table
from bipartite_spark.report.sections.panels import MOST_ROWS, notes, panels, per_unit
from bipartite_spark.report.tables import LAUNCH_ESTIMATOR, SPLINE, Row, Tables, rows_about, subject_of
from bipartite_spark.report.wording import Words, days_between, in_one, left_out, name_of


def rollout(tables: Tables, words: Words, plots: Plots) -> Section:
    """Show `erl_spline`'s curve, and its effects of treating a share of the diversion units."""
    caption = (
        f"The change per {words.row} if this share of each one's weight were on treated {words.diversion_units}, with "
        f"its {words.interval} at each share. It comes from `{SPLINE}`, which lets the response bend. The dashed line "
        f"is the straight one that `{LAUNCH_ESTIMATOR}` assumes. Both end at a launch."
    )
    blocks = panels(plots.rollout, per_unit(tables), caption)
    rows = [
        (name_of(subject), formatting.level(float(effect.removeprefix("rollout_"))), in_one(row))
        for subject in tables.subjects
        for effect, row in tables.effects(subject, SPLINE).items()
        if effect.startswith("rollout_")
    ]
    if rows:
        caption = f"In brackets, the {words.interval}." + left_out(MOST_ROWS, len(rows), "rows", "`estimates`")
        blocks.append(
            Table(
                ("Metric", f"Share of {words.diversion_units} treated", f"Change per {words.row}"),
                rows[:MOST_ROWS],
                caption,
            )
        )
    return Section("On the way to a launch", blocks)


def take_up(tables: Tables, words: Words, plots: Plots) -> Section:
    """Set the effect of offering the treatment to all beside that of all using it."""
    effects = {subject: tables.effects(subject, LAUNCH_ESTIMATOR) for subject in tables.subjects}
    adopted = {subject: own for subject, own in effects.items() if "launch_adopted" in own}
    if not adopted:
        return Section("", [])
    share = tables.summary("take_up").get("share")
    text = "The headline is the effect of offering the treatment to all, of whom only some would use it."
    if share is not None:
        text += (
            f" In the test, {percent(share, 0)} of the exposure to treated {words.diversion_units} was to users of it."
        )
    shown = ("relative", "relative_adopted", "launch_adopted")
    rows = [(name_of(subject), *(in_one(own.get(effect)) for effect in shown)) for subject, own in adopted.items()]
    columns = ("Metric", "Lift if offered to all", "Lift if all used it", f"Per {words.row}, if all used it")
    caption = f"In brackets, the {words.interval}." + left_out(MOST_ROWS, len(rows), "rows", "`estimates`")
    noted = [own["launch_adopted"] for own in adopted.values()]
    return Section("If all used it", [text, Table(columns, rows[:MOST_ROWS], caption), *notes(tables, noted)])


def diversion_segments(tables: Tables, words: Words, plots: Plots) -> Section:
    """Show each segment of diversion units' effect, and the tests of their differences."""
    rows = tables.contrasts[tables.contrasts.side == "diversion"]
    own = rows[rows.versus.isna()]
    if own.empty:
        return Section("", [])
    units = words.diversion_units
    caption = (
        f"What one {words.step(LAUNCH_ESTIMATOR)} to each segment adds, with its {words.interval}. That compares "
        "segments fairly, whatever their size. Whether two differ is in the table below, not in the overlap of lines."
    ) + left_out(MOST_LINES, len(tables.layout.diversion_segments), "segments", "`contrasts`")
    cells = []
    for subject in tables.subjects:
        for segment, group in rows_about(own, subject).groupby("segment", sort=False):
            effects = {row.effect: row for row in group.itertuples()}
            figures = (in_one(effects.get(effect)) for effect in ("marginal", "launch", "relative"))
            cells.append((name_of(subject), segment, count(group.units.iloc[0]), *figures))
    columns = ("Metric", "Segment", words.randomised_units.capitalize(), "Marginal", f"Per {words.row}", "Lift")
    about = (
        f"The last two are the effects on the whole market of treating only these {units}, so they grow with a "
        "segment's size."
    ) + left_out(MOST_ROWS, len(cells), "rows", "`contrasts`")
    blocks = [
        *panels(plots.diversion_segments, tables.subjects, caption),
        *differences(tables, words, "diversion"),
        *notes(tables, own.itertuples(), lambda row: plain(row.segment, 60)),
        Folded(f"Treating one segment of {units} alone", [Table(columns, cells[:MOST_ROWS], about, labels=2)]),
    ]
    return Section(f"Which {units}", blocks)


def differences(tables: Tables, words: Words, side: str) -> list[Block]:
    """Make the table of tests between the segments of one side, "outcome" or "diversion", if there are any."""
    rows = tables.contrasts[(tables.contrasts.side == side) & tables.contrasts.versus.notna()]
    chosen: list[Row] = []
    for subject in tables.subjects if len(rows) else ():
        own = rows_about(rows, subject)
        has_lifts = ((own.effect == "relative") & (own.status == "ok")).any()
        chosen += own[own.effect == ("relative" if has_lifts else "marginal")].itertuples()
    if not chosen:
        return []
    is_adjusted = tables.settings["inference"]["correction"] != "none"
    cells = [
        (
            name_of(subject_of(row)),
            f"{plain(row.segment, 60)} less {plain(row.versus, 60)}",
            in_one(row),
            formatting.p_value(row.p_adjusted if is_adjusted else row.p_value),
        )
        for row in chosen[:MOST_ROWS]
    ]
    scales = {
        "relative": "A percentage is a difference of lifts, in points.",
        "marginal": f"A plain number is a difference in the change per {words.step(LAUNCH_ESTIMATOR)}.",
    }
    caption = " ".join(text for effect, text in scales.items() if any(row.effect == effect for row in chosen))
    caption += f" In brackets, the {words.interval}. A row is marked if that leaves out zero."
    caption += "" if is_adjusted else " Among many tests a few will do so by chance."
    marked = [place for place, row in enumerate(chosen[:MOST_ROWS]) if row.ci_low > 0 or row.ci_high < 0]
    columns = ("Metric", "Segments", "Difference", "Adjusted p" if is_adjusted else "p")
    caption += left_out(len(cells), len(chosen), "differences", "`contrasts`")
    table = Table(columns, cells, caption, labels=2, marked=marked)
    return [table] if len(cells) <= MOST_LINES else [Folded("Do the segments differ?", [table])]


def timeline(tables: Tables, words: Words, plots: Plots) -> Section:
    """Draw the effect in each day or week of the test, and so far."""
    if tables.timeline.empty:
        return Section("", [])
    step, bounds = words.timeline_step, tables.layout.timeline
    subjects = [subject for subject in tables.subjects if len(rows_about(tables.timeline, subject))]
    caption = (
        f"Points are the effect within each {step}, and the line is the effect from the start to its end; both have "
        f"their {words.interval}, which holds for one at a time. If the points fall towards zero, the effect is "
        "wearing off. A slow decline may only show that the graph has aged since the test began."
    )
    if (last := days_between(*bounds[-2:])) < days_between(*bounds[:2]):
        caption += f" The last {step} has only {formatting.number(last, 2).removesuffix('.0')} days."
    cells = []
    for subject in subjects:
        for until, group in rows_about(tables.timeline, subject).groupby("until"):
            own = {(row.span, row.effect): row for row in group.itertuples()}
            figures = (own.get((span, effect)) for effect in ("relative", "launch") for span in ("step", "cumulative"))
            cells.append((name_of(subject), until, *map(in_one, figures)))
    columns = ("Metric", "Until", f"Lift in the {step}", "Lift so far", f"Change in the {step}", "Change so far")
    about = f"Changes are per {words.row}, and a {step} ends as that date begins, in UTC."
    table = Table(columns, cells[:MOST_ROWS], about + left_out(MOST_ROWS, len(cells), "rows", "`timeline`"), labels=2)
    blocks = panels(plots.timeline, subjects, caption)
    return Section("Over time", [*blocks, Folded("The numbers", [table])] if blocks else [])
