"""The sections on the effects: by estimator, against the A/B test, along exposure, by segment and over time.

`write_report` calls `effect_sections`. Figures and tables stop at fixed sizes, and their captions say what is left out.
"""

from __future__ import annotations

import re
from contextlib import suppress

from bipartite_spark.checks import CANNIBALISATION
from bipartite_spark.estimators import ESTIMATORS, names_where
from bipartite_spark.report import formatting
from bipartite_spark.report.figures.plots import MOST_LINES, NothingToPlot, Plots
from bipartite_spark.report.formatting import MISSING, listing
from bipartite_spark.report.page import Block, Chart, Folded, Note, Section, Table
from bipartite_spark.report.sections import questions
from bipartite_spark.report.sections.panels import MOST_PANELS, MOST_ROWS, notes, panels, per_unit
from bipartite_spark.report.tables import (
    AB_TEST,
    LAUNCH_ESTIMATOR,
    SPLINE,
    Row,
    Tables,
    has_answer,
    rows_about,
    text_or_none,
)
from bipartite_spark.report.wording import Words, duplicate_notes, in_one, is_relative, left_out, name_of, shown

_INTERVALS = {
    "design": "`design` intervals come from the randomisation itself.",
    "network": (
        "`network` intervals allow for shocks that the outcome units of one diversion unit share, and are wider than "
        "the standard error suggests where few units carry the estimate."
    ),
    "parametric": "`parametric` intervals come from redrawing a shock for each diversion unit, and noise.",
}
_INDEPENDENT = "`{}` intervals take outcome units as independent, so they are too narrow if units share shocks."


def effect_sections(tables: Tables, words: Words, plots: Plots) -> list[Section]:
    """Make the sections on the effects.

    Args:
        tables: The stored rows of the run.
        words: The run's terms for its units and scales.
        plots: Draws the run's figures.

    Returns:
        The sections in the report's order. Those that the run has nothing for are empty.
    """
    builders = (
        _estimates,
        _direct,
        questions.timeline,
        _segments,
        questions.diversion_segments,
        questions.take_up,
        questions.rollout,
        _dose_response,
        _history,
        _periods,
    )
    return [build(tables, words, plots) for build in builders]


def _estimates(tables: Tables, words: Words, plots: Plots) -> Section:
    rows, blocks = tables.overall, list[Block]()
    estimators = list(dict.fromkeys(rows.estimator))
    if len(tables.subjects) > 1:
        caption = f"The lift of each metric if every {words.diversion_unit} in the test were treated, and its "
        caption += f"{words.interval}. An interval that crosses the black line leaves the direction open."
        if (tables.settings["decision"] or {}).get("guardrails"):
            caption += " An orange tick is a guardrail: it holds when the whole interval is on its safe side."
        with suppress(NothingToPlot):
            blocks.append(
                Chart(plots.lifts(), caption + left_out(MOST_LINES, len(tables.subjects), "lifts", "`estimates`"))
            )
    compared = names_where(lambda row: not row.compares_diversion_units, estimators)
    if set(compared) - {LAUNCH_ESTIMATOR}:
        caption = f"Each line is one estimator's answer, with its {words.interval}. The adjusted ones should agree "
        caption += "with the headline (dashed line); where they do not, the answer depends on the model."
        for baseline in names_where(lambda row: row.is_baseline, estimators):
            caption += f" `{baseline}` holds nothing fixed: its distance from the rest is the bias that they remove."
        if len({words.is_per_stratum(name) for name in compared}) > 1:
            caption += " Estimators that work on raw exposure have another scale, and are in the table only."
        caption += " An arrow marks an interval that runs off the scale."
        blocks += panels(plots.estimators, [(metric, None) for (metric,) in per_unit(tables)], caption)
    blocks += notes(tables, rows[~rows.headline & rows.note.notna()].itertuples(), lambda row: f"`{row.estimator}`")
    place = {metric: place for place, metric in enumerate(tables.metrics)}
    ordered = rows.sort_values("metric", key=lambda metrics: metrics.map(place), kind="stable")
    table = _table(tables, words, list(ordered.head(MOST_ROWS).itertuples()), len(rows), "estimator")
    intervals = [_INTERVALS.get(name, _INDEPENDENT.format(name)) for name in dict.fromkeys(rows.interval.dropna())]
    descriptions = [(name, ESTIMATORS[name].description) for name in estimators]
    glossary = Table(("Estimator", "How it works"), descriptions, remarks=1)
    blocks += [Folded("Estimates, standard errors and p-values", [table])] if blocks else [table]
    blocks += [Note(text) for text in duplicate_notes(tables.estimates)]
    return Section("Estimates", [*blocks, Folded("What the estimators are", [glossary, Note(" ".join(intervals))])])


def _table(tables: Tables, words: Words, rows: list[Row], total: int, varying: str) -> Table:
    adjusted = tables.settings["inference"]["correction"] != "none"
    cells = [
        (
            name_of((row.metric, text_or_none(row.arm))),
            getattr(row, varying),
            row.effect,
            *shown(row),
            (formatting.percent(row.std_error, 2) if is_relative(row.effect) else formatting.number(row.std_error)),
            formatting.p_value(row.p_value),
            *([formatting.p_value(row.p_adjusted)] if adjusted else []),
            formatting.count(row.units),
            formatting.plain(text_or_none(row.note) or "", 300),
        )
        for row in rows
    ]
    numbers = ("Estimate", words.interval, "Standard error", "p", *(["Adjusted p"] if adjusted else []), "Units")
    columns, has_notes = ("Metric", varying.capitalize(), "Effect", *numbers, "Note"), any(row[-1] for row in cells)
    meanings = {
        "marginal": f"the change per {words.step()}{_raw_scale_remark(tables)}",
        "launch": f"everything treated against nothing treated, per {words.row}",
        "relative": "that change over the mean with nothing treated",
    }
    meanings |= {
        "…_adopted": "the same if all took the treatment up",
        "…_whole": "a range for the whole market, with the units that were set aside",
        "rollout_…": f"the change per {words.row} if that share were treated",
    }
    present = {re.sub(r"^\w+(?=_(adopted|whole)$)|(?<=^rollout_).*", "…", row.effect) for row in rows}
    caption = " ".join(f"`{effect}` is {meaning}." for effect, meaning in meanings.items() if effect in present)
    return Table(
        columns if has_notes else columns[:-1],
        cells if has_notes else [row[:-1] for row in cells],
        caption + left_out(len(rows), total, "rows", "`estimates`"),
        labels=3,
        remarks=has_notes,
        marked=[place for place, row in enumerate(rows) if row.headline and varying == "estimator"],
    )


def _raw_scale_remark(tables: Tables) -> str:
    """Name the estimators that stay on raw exposure while the others work on its strata."""
    raw = names_where(lambda row: row.raw_exposure, dict.fromkeys(tables.overall.estimator))
    return f" (per unit, for {listing(f'`{name}`' for name in raw)})" if tables.layout.strata and raw else ""


def _direct(tables: Tables, words: Words, plots: Plots) -> Section:
    subjects = [subject for subject in tables.subjects if has_answer(tables.effects(subject, AB_TEST).get("launch"))]
    units = words.diversion_units
    caption = (
        f"The usual A/B test compares treated {units} with the others, so it counts what they took from each other as "
        f"a gain. The launch effect is measured on the {words.rows}, and does not. Lines are {words.interval}s."
    )
    blocks = panels(plots.direct, subjects, caption)
    shares = {(row.metric, text_or_none(row.arm)): row.value for row in tables.checks_named(CANNIBALISATION)}
    rows = []
    for subject in subjects[:MOST_LINES]:
        direct, launch = (tables.effects(subject, estimator) for estimator in (AB_TEST, LAUNCH_ESTIMATOR))
        taken = MISSING
        if subject in shares:
            ends = (1 - end / direct["launch"].estimate for end in (launch["launch"].ci_high, launch["launch"].ci_low))
            taken = "{} ({} to {})".format(*(formatting.percent(share, 0) for share in (shares[subject], *ends)))
        rows.append((name_of(subject), in_one(direct["launch"]), in_one(launch.get("launch")), taken))
    if rows:
        caption = (
            f"Changes per {words.row}. The share taken from rivals compares these, not the lifts, since the A/B test's "
            "control group loses what the treated take. It is given where the A/B test shows a clear gain, and its "
            "range follows the launch effect's interval alone. Below 0% a launch gains more than the test shows; above "
            "100% it loses."
        ) + left_out(len(rows), len(subjects), "rows", "`estimates`")
        blocks.append(Table(("Metric", "A/B test", "Launch", "Taken from rivals"), rows, caption))
    return Section(f"Against an A/B test between {units}", blocks)


def _dose_response(tables: Tables, words: Words, plots: Plots) -> Section:
    if (tables.dose_response.estimator == SPLINE).all():
        return Section("", [])
    caption = (
        f"The mean of the metric if every {words.row} had this exposure; the band is its {words.interval} at each "
        f"point. The grey bars show where the {words.rows} are. Where they are few, the curve is the model's guess."
    )
    for baseline in names_where(lambda row: row.is_baseline, tables.dose_response.estimator.unique()):
        caption += f" The {baseline} line compares {words.rows} that differ in more than exposure."
    if tables.dose_response.reachable.notna().any():
        caption += " A hollow point is an exposure that some units can never reach: it speaks for the others only."
    blocks = panels(plots.dose_response, per_unit(tables), caption)
    return Section("Dose and response", [words.exposure, *blocks] if blocks else [])


def _segments(tables: Tables, words: Words, plots: Plots) -> Section:
    segments = tables.layout.segments
    if not segments or not tables.headline:
        return Section("", [])
    caption = (
        f"The headline effect within each segment, with its {words.interval}; the dashed line is everyone's. Among "
        "many segments a few will stand out by chance, and the intervals are not widened for that."
    ) + left_out(MOST_LINES, len(segments), "segments (the largest)", "`estimates`")
    rows = tables.estimates[tables.estimates.headline & tables.estimates.segment.notna()]
    listed: list[Row] = []
    subjects = tables.headline_subjects
    tabled = subjects[: -(-MOST_ROWS // len(segments))]
    rows = rows[rows.metric.isin([metric for metric, _ in tabled])]
    for subject in tabled:
        own = rows_about(rows, subject)
        listed += own[own.effect == tables.leading(subject).effect].itertuples()
    table = _table(tables, words, listed[:MOST_ROWS], len(segments) * len(subjects), "segment")
    # What also holds for everyone is on the first screen.
    said = {(row.metric, row.note) for row in tables.overall[tables.overall.headline].itertuples()}
    noted = [row for row in listed if text_or_none(row.note) and (row.metric, row.note) not in said]
    blocks = [
        *panels(plots.segments, subjects, caption),
        *notes(tables, noted, lambda row: formatting.plain(row.segment, 60)),
        *questions.differences(tables, words, "outcome"),
        Folded("The numbers", [table]),
    ]
    return Section("Segments", blocks)


def _history(tables: Tables, words: Words, plots: Plots) -> Section:
    if tables.history.as_of.nunique() < 2:
        return Section("", [])
    caption = f"The headline as it stood on each date, with its {words.interval}; the ring is this report's date. "
    if tables.settings["inference"]["looks"]:
        caption += "The intervals are widened for the planned looks, so it is safe to stop at any of them."
    else:
        caption += "Stopping on the first date that looks good finds false effects: declare `inference.looks`."
    caption += " Each date has the settings that it was run with."
    return Section("By date", panels(plots.history, tables.headline_subjects, caption))


def _periods(tables: Tables, words: Words, plots: Plots) -> Section:
    if not tables.layout.periods:
        return Section("", [])
    caption = (
        "The mean is what was observed in each period. The intercept is what is left at zero exposure, after one "
        "straight-line slope that holds nothing else fixed: a description of growth, not an effect of treatment. "
        "A solid line is a logistic curve, drawn where one fits."
    )
    blocks = panels(plots.periods, per_unit(tables), caption)
    rows = [
        (metric, kind, *(formatting.number(fit[name,]) for name in ("capacity", "rate", "midpoint")))
        for (metric,) in per_unit(tables)[:MOST_PANELS]
        for kind in ("mean", "intercept")
        if (fit := tables.keyed_summary("logistic_fit", metric, kind))
    ]
    if rows:
        caption = (
            "The curve is capacity / (1 + exp(−rate × (t − midpoint))), where t is the period's number or, for dates, "
            "the days since the first."
        )
        blocks.append(Table(("Metric", "Fitted to", "Capacity", "Rate", "Midpoint"), rows, caption, labels=2))
    return Section("Periods", blocks)
