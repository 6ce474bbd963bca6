"""The first screen: the decision, the headline effects, and whatever speaks against trusting them.

It opens the report, and is all that a notebook shows of a `Result`. It has no figures.
"""

from __future__ import annotations

import pandas as pd

from bipartite_spark.checks import (
    CANNIBALISATION,
    CANNOT_MEASURE,
    DECISION,
    GRAPH_COVERAGE,
    LOOKS,
    SENSITIVITY,
    WEIGHT_CHECKS,
    check_title,
)
from bipartite_spark.estimators import ESTIMATORS
from bipartite_spark.report import formatting
from bipartite_spark.report.formatting import MISSING, listing
from bipartite_spark.report.page import Block, Callout, Folded, Note, Section, Table, Tone
from bipartite_spark.report.sections.cards import card
from bipartite_spark.report.tables import AB_TEST, LAUNCH_ESTIMATOR, Row, Subject, Tables, text_or_none
from bipartite_spark.report.wording import SCOPE_CHECKS, Words, in_one, left_out, name_of, plural, shown

_MOST_CARDS = 6
_MOST_ROWS = 400
_MOST_DECISIONS = 3
_TONES: dict[int, Tone] = {1: "good", 0: "plain", -1: "bad"}


def subtitle(tables: Tables, words: Words) -> str:
    """Write the line under the report's title: the kind of data, their date and their size."""
    layout, as_of = tables.layout, tables.settings["as_of"]
    parts = ["Randomised experiment" if layout.is_experiment else "Observational data"]
    if words.dates:
        parts.append(words.dates)
    if as_of:
        parts.append(f"as of {as_of}")
    parts.append(f"{layout.outcome_units or layout.rows:,} {words.rows}")
    if layout.has_graph:
        parts.append(f"{layout.diversion_units:,} {words.randomised_units}")
    if layout.markets:
        parts.append(f"{layout.markets:,} markets")
    if layout.periods:
        parts.append(f"{len(layout.periods):,} periods")
    return " · ".join(parts)


def first_screen(tables: Tables, words: Words) -> Section:
    """Make the first screen.

    Failed checks stand above the effects, and warnings below. A warning on the weights of an estimator that is not the
    headline goes into the small print.
    """
    checks = tables.checks
    aside = checks.check.isin(WEIGHT_CHECKS) & (checks.estimator != tables.headline)
    unmeasured = checks.check == CANNOT_MEASURE
    warned = (checks.verdict == "warn") & ~unmeasured
    blocks = [
        *_decisions(tables),
        *_alarms(checks[checks.verdict == "fail"], "Failed check", "bad"),
        *_unmeasured(checks[unmeasured], words),
        *_headlines(tables, words),
        *_caveats(tables, words),
        *_scope(tables, words),
        *_alarms(checks[warned & ~aside], "Warning", "warn"),
        *_rivals(tables, words),
        Note(_small_print(tables, words, list(dict.fromkeys(checks.estimator[warned & aside])))),
    ]
    return Section("", blocks)


def about(check: Row) -> str:
    """Name the metric, segment, arm and estimator that a row of `checks` concerns. It may concern none."""
    arm = text_or_none(check.arm)
    # The checks that share the launch estimator's sums are about the experiment, not about that estimator.
    estimator = None if check.estimator == LAUNCH_ESTIMATOR else check.estimator
    parts = (check.metric, check.segment, f"arm {arm}" if arm else None, estimator)
    return ", ".join(formatting.plain(part, 60) for part in parts if isinstance(part, str))


def _decisions(tables: Tables) -> list[Block]:
    rows = [(row, *row.message.split(": ", 1)) for row in tables.checks_named(DECISION)]
    if len(rows) > _MOST_DECISIONS:
        cells = [(row.arm, verdict, reason) for row, verdict, reason in rows]
        marked = [place for place, (row, _, _) in enumerate(rows) if row.value == 1]
        return [Table(("Arm", "Decision", "Why"), cells, labels=2, remarks=1, marked=marked)]
    return [
        Callout(
            f"Arm {row.arm}: {verdict}." if text_or_none(row.arm) else f"Decision: {verdict}.",
            # A reason may start with a metric's name, which keeps its case.
            reason[0].upper() + reason[1:] if reason.startswith(("the ", "a ", "this ")) else reason,
            _TONES[int(row.value)],
        )
        for row, verdict, reason in rows
    ]


def _alarms(checks: pd.DataFrame, kind: str, tone: Tone) -> list[Block]:
    """One for each kind of check, however many metrics and segments it fired on."""
    alarms: list[Block] = []
    for check, group in checks.groupby("check", sort=False):
        rows = list(group.sort_values("segment", key=pd.notna, kind="stable").itertuples())
        first, scope = rows[0], about(rows[0])
        title = check_title(check)
        text = " ".join(dict.fromkeys(row.message for row in rows if about(row) == scope))
        if others := list(dict.fromkeys(about(row) for row in rows if about(row) != scope)):
            text += f" Also for {listing([f'({other})' if ',' in other else other for other in others])}."
        where = f" ({scope})" if scope and (scope != first.metric or scope not in text) else ""
        alarms.append(Callout(f"{kind}: {title[0].lower()}{title[1:]}{where}.", text, tone))
    return alarms


def _unmeasured(checks: pd.DataFrame, words: Words) -> list[Block]:
    """The cause is the graph's, so it is given once, with the first metric."""
    if checks.empty:
        return []
    first, *others = checks.itertuples()
    finding, _, cause = first.message.partition(": the effect ")
    also = f" The same goes for {listing(map(about, others))}." if others else ""
    return [Callout(f"{finding}.", f"The effect {words.in_own_terms(cause)}{also}", "warn")]


def _scope(tables: Tables, words: Words) -> list[Block]:
    """What the settings assumed or left out, which a reader of the numbers alone would not know."""
    said = [row.message for row in tables.checks_named(*SCOPE_CHECKS) if row.verdict == "info"]
    if tables.is_typical:
        said.append(
            f"Large {plural(words.outcome_unit)} are weighed down, so these are a typical one's effects. The total's "
            "differ if large ones respond differently."
        )
    if tables.layout.has_weights:
        said.append(f"Each {words.outcome_unit} counts by its weight.")
    return [Callout("What this rests on.", words.in_own_terms(" ".join(dict.fromkeys(said))))] if said else []


def _headlines(tables: Tables, words: Words) -> list[Block]:
    if tables.headline is None:
        text = "Only estimators that are known to be biased were run. Leave `estimators` out to get an answer."
        return [Callout("There is no headline.", text, "warn")]
    subjects = tables.headline_subjects
    blocks: list[Block] = [card(tables, words, subject) for subject in subjects[:_MOST_CARDS]]
    if len(subjects) > _MOST_CARDS:
        count = f"all {len(subjects):,}" if len(subjects) <= _MOST_ROWS else f"{_MOST_ROWS} of the {len(subjects):,}"
        blocks.append(Folded(f"Show {count} headline effects", [_headline_table(tables, words, subjects)]))
    return blocks


def _headline_table(tables: Tables, words: Words, subjects: list[Subject]) -> Table:
    rows = []
    for subject in subjects[:_MOST_ROWS]:
        effects = tables.effects(subject, tables.headline)
        row = effects["launch" if "launch" in effects else "marginal"]
        total = MISSING if row.metric in tables.layout.ratios or not tables.effects_add_up else in_one(row, row.units)
        lift = [in_one(effects["relative"])] if "relative" in effects else []
        rows.append(
            (name_of(subject), *lift, in_one(row), total, formatting.p_value(tables.leading(subject).p_adjusted))
        )
    scale = f"Per {words.row} and {words.step(row.estimator)}" if row.effect == "marginal" else f"Per {words.row}"
    adjusted = tables.settings["inference"]["correction"] != "none"
    columns = ("Metric", *(["Lift"] if lift else []), scale, f"All {words.rows}", "Adjusted p" if adjusted else "p")
    caption = f"In brackets, the {words.interval}. A dash means no estimate; a ratio has no total."
    return Table(columns, rows, caption + left_out(len(rows), len(subjects), "effects", "`estimates`"))


def _caveats(tables: Tables, words: Words) -> list[Block]:
    caveats: list[Block] = []
    headline = ESTIMATORS[tables.headline] if tables.headline else None
    if headline and headline.is_baseline:
        text = f"`{headline.name}` holds nothing fixed, so it is not an effect of treatment. Leave `headline` out."
        caveats.append(Callout("The headline is the biased baseline.", text, "bad"))
    elif tables.settings["form"] == "published" and headline and headline.family != "design":
        text = "It follows the paper, and several of its estimators are biased."
        if not tables.layout.strength_is_adjusted:
            text += " It does not hold the number of reviews fixed." + _without_review_counts(tables)
        text += " For an answer to act on, use `form: corrected`."
        caveats.append(Callout("This is the published form.", text, "warn"))
    if not tables.layout.is_experiment:
        caveats.append(Callout("Nothing was randomised.", _assumption(tables, words)))
    return caveats


def _without_review_counts(tables: Tables) -> str:
    changes = []
    for metric in tables.metrics:
        slopes = tables.keyed_summary("linear_slope", metric)
        if ("others",) in slopes and ("strength",) in slopes:
            before, after = (formatting.number(slopes[step,], signed=True) for step in ("others", "strength"))
            changes.append(f"of {metric} from {before} to {after}")
    return f" Doing so takes the straight-line slope {listing(changes)}." if changes else ""


def _assumption(tables: Tables, words: Words) -> str:
    layout = tables.layout
    names = [name for name in layout.adjusters if name.partition("=")[0] not in layout.categories]
    names += layout.categories
    if layout.has_earlier:
        names.append("earlier values")
    if layout.periods:
        names.append("the period")
    besides = f" besides {listing(map(words.adjuster, names), 8)}" if names else ""
    text = f"These are effects only if nothing{besides} drives both exposure and the metric."
    needed = {row.metric: row.value for row in tables.checks_named(SENSITIVITY)}
    if shares := [f"{formatting.percent(needed[name])} for {name}" for name in tables.metrics if name in needed]:
        text += (
            " A hidden confounder would erase the straight-line effect if it explained this share of the remaining "
            f"variance of both: {listing(shares)}. The smaller the share, the more fragile the answer."
        )
        rows = [tables.leading(subject) for subject in tables.headline_subjects]
        if any(row.ci_low <= 0 <= row.ci_high for row in rows):
            text += " Where there is no clear effect, chance alone may explain the estimate."
    return text


def _rivals(tables: Tables, words: Words) -> list[Block]:
    shares = {(row.metric, text_or_none(row.arm)): row.value for row in tables.checks_named(CANNIBALISATION)}
    for subject in tables.subjects:
        if subject not in shares:
            continue
        direct, launch = (tables.effects(subject, estimator) for estimator in (AB_TEST, LAUNCH_ESTIMATOR))
        if "launch" in launch and launch["launch"].ci_high < direct["launch"].estimate:
            lift = f"{shown(direct['relative'])[0]}, or " if direct["relative"].status == "ok" else ""
            part = "all" if shares[subject] >= 1 else f"about {formatting.percent(shares[subject], 0)}"
            text = (
                f"For {name_of(subject)} it shows {lift}{shown(direct['launch'])[0]} per {words.row}. A launch would "
                f"bring {shown(launch['launch'])[0]}, so {part} of that gain was taken from rival "
                f"{words.diversion_units}."
            )
            return [Callout(f"An A/B test between {words.diversion_units} would overstate the gain.", text)]
    return []


def _small_print(tables: Tables, words: Words, with_poor_weights: list[str]) -> str:
    counts = tables.checks.verdict.value_counts()
    passed, judged = counts.get("pass", 0), sum(counts.get(verdict, 0) for verdict in ("pass", "warn", "fail"))
    parts = [f"{passed:,} of {judged:,} checks pass."] if judged else []
    if with_poor_weights:
        names = listing(f"`{name}`" for name in with_poor_weights)
        parts.append(f"Warnings on the weights of {names} do not touch the headline.")
    parts += [row.message for row in tables.checks_named(LOOKS)]
    parts += [row.message for row in tables.checks_named(GRAPH_COVERAGE) if pd.isna(row.value)]
    if tables.headline and tables.leading(tables.headline_subjects[0]).effect == "marginal":
        parts.append(words.exposure)
    if tables.headline:
        parts.append(f"The headline estimator is `{tables.headline}`.")
    if tables.layout.has_graph and (words.outcome_unit, words.randomised_unit) != ("outcome unit", "diversion unit"):
        sides = (plural(words.outcome_unit), "outcome"), (words.randomised_units, "diversion")
        named = [f"the {side} units are {name}" for name, side in sides if not name.startswith(f"{side} unit")]
        if named:
            parts.append(f"Here {listing(named)}.")
    return " ".join(parts)
