"""Which stored rows go into each figure. matplotlib is imported when the first one is drawn."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from bipartite_spark.errors import BipartiteError
from bipartite_spark.report.formatting import listing
from bipartite_spark.report.tables import Row, Subject, Tables, has_answer, rows_about
from bipartite_spark.report.wording import Words, name_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_LINES = 20
MOST_ADJUSTERS = 10

_CURVES = ("gam", "dd_gam", "model", "tsls", "dd_tsls", "ipw_boost", "ipw")
"""Which curve to draw when the headline has none: the freer to bend, the better."""


class NothingToPlot(BipartiteError):
    """This result holds nothing for the figure."""


class Plots:
    """The report's figures. Without `metric` or `arm`, a method draws the first one."""

    def __init__(self, tables: Tables) -> None:
        self._tables, self._words = tables, Words(tables)

    def __repr__(self) -> str:
        return f"<figures: {', '.join(name for name in vars(Plots) if not name.startswith('_'))}>"

    def lifts(self) -> Figure:
        """The headline's relative effect on each metric, with the guardrails."""
        from bipartite_spark.report.figures.intervals import Line, interval_plot

        tables, lines = self._tables, []
        guardrails = (tables.settings["decision"] or {}).get("guardrails", {})
        for subject in tables.subjects[:MOST_LINES]:
            if row := tables.effects(subject, tables.headline).get("relative"):
                bound = next((value for value in guardrails.get(row.metric, {}).values() if value is not None), None)
                lines.append(Line(name_of(subject), row, "leading", bound))
        _need(any(has_answer(line.row) for line in lines), "no relative effect")
        return interval_plot("Lift at launch", "against nothing treated", lines)

    def estimators(self, metric: str | None = None, arm: str | None = None) -> Figure:
        """The estimators that share a scale with the headline, and the naive baseline."""
        from bipartite_spark.report.figures.intervals import Line, interval_plot

        tables, words, subject = self._tables, self._words, self._subject(metric, arm)
        names = [name for name in dict.fromkeys(rows_about(tables.overall, subject).estimator) if name != "direct"]
        if any(map(words.is_per_stratum, names)):
            names = list(filter(words.is_per_stratum, names))
        effects = {name: tables.effects(subject, name) for name in sorted(names, key=lambda name: name == "naive")}
        effect = "launch" if all("launch" in own for own in effects.values()) else "marginal"
        lines = [
            Line("naive (biased)", own[effect], "biased")
            if name == "naive"
            else Line(f"{name} (headline)", own[effect], "leading")
            if name == tables.headline
            else Line(name, own[effect])
            for name, own in effects.items()
        ]
        _need(any(has_answer(line.row) for line in lines), f"no estimate of {subject[0]}")
        reference = lines[0].row.estimate if lines[0].kind == "leading" and has_answer(lines[0].row) else None
        return interval_plot(name_of(subject), words.scale(lines[0].row), lines, reference)

    def direct(self, metric: str | None = None, arm: str | None = None) -> Figure:
        """The A/B test between diversion units, beside the launch effect."""
        from bipartite_spark.report.figures.intervals import Line, interval_plot

        subject = self._subject(metric, arm)
        direct, launch = (self._tables.effects(subject, estimator) for estimator in ("direct", "erl"))
        _need(has_answer(direct.get("launch")), f"no `direct` estimate of {subject[0]}")
        effect = "relative" if all(has_answer(own["relative"]) for own in (direct, launch) if own) else "launch"
        lines = [Line(f"{self._words.diversion_unit} A/B test", direct[effect], "biased")]
        lines += [Line("launch", launch[effect], "leading")] if launch else []
        return interval_plot(name_of(subject), self._words.scale(direct[effect]), lines)

    def dose_response(self, metric: str | None = None, estimators: Sequence[str] | None = None) -> Figure:
        """Curves with their bands, over the histogram of exposure. By default one adjusted curve, and the naive one."""
        from bipartite_spark.report.figures.curves import dose_response_plot

        tables, (metric, _) = self._tables, self._subject(metric, None)
        points = tables.dose_response[(tables.dose_response.metric == metric) & tables.dose_response.segment.isna()]
        curves = dict(iter(points.groupby("estimator", sort=False)))
        _need(curves, f"no dose-response curve of {metric}")
        if estimators is None:
            adjusted = [name for name in (tables.headline or "", *_CURVES, *curves) if name in curves][:1]
            exact = [name for name in curves if name.startswith("exact")][:1]
            estimators = [name for name in (*adjusted, *exact, "naive") if name in curves]
            estimators = [name for name in estimators if self._same_scale(name, estimators[0])]
        names = [estimators] if isinstance(estimators, str) else list(estimators)
        _need(names and set(names) <= set(curves), f"curves of {metric} by {listing(curves, 12)} only")
        _need(all(self._same_scale(name, names[0]) for name in names), "these curves on different scales of exposure")
        fits_curves = self._words.is_per_stratum(names[0]) == bool(tables.layout.strata)
        return dose_response_plot(
            metric,
            "stratum of exposure" if self._words.is_per_stratum(names[0]) else "exposure",
            f"mean per {self._words.row}",
            {name: curves[name] for name in names},
            tables.keyed_summary("exposure_histogram") if fits_curves else {},
        )

    def exposure(self) -> Figure:
        """The histogram of exposure."""
        from bipartite_spark.report.figures.curves import exposure_plot

        histogram = self._tables.keyed_summary("exposure_histogram")
        _need(histogram, "no histogram of exposure")
        x = "stratum of exposure" if self._tables.layout.strata else "exposure"
        return exposure_plot(x, self._words.rows, histogram)

    def segments(self, metric: str | None = None, arm: str | None = None) -> Figure:
        """The headline effect in the largest segments, and for everyone."""
        from bipartite_spark.report.figures.intervals import Line, interval_plot

        tables, subject = self._tables, self._subject(metric, arm)
        _need(tables.layout.segments and tables.headline, "no headline by segment")
        everyone, rows = self._leading(subject), rows_about(tables.estimates[tables.estimates.headline], subject)
        by_segment = {row.segment: row for row in rows[rows.effect == everyone.effect].itertuples()}
        lines = [Line(name, by_segment[name]) for name in tables.largest_segments(MOST_LINES) if name in by_segment]
        lines.insert(0, Line("everyone", everyone, "leading"))
        return interval_plot(name_of(subject), self._words.scale(everyone), lines, everyone.estimate)

    def history(self, metric: str | None = None, arm: str | None = None) -> Figure:
        """The headline effect on each date that is stored under this name."""
        from bipartite_spark.report.figures.curves import history_plot

        subject = self._subject(metric, arm)
        _need(self._tables.headline, "no headline")
        now = self._leading(subject)
        rows = self._tables.by_date(subject, now)
        _need(len(rows) > 1, "no estimates on several dates")
        return history_plot(name_of(subject), self._words.scale(now), rows, now.as_of)

    def periods(self, metric: str | None = None) -> Figure:
        """Each period's mean and intercept, with their logistic curves."""
        from bipartite_spark.report.figures.curves import period_plot

        tables, (metric, _) = self._tables, self._subject(metric, None)
        times, courses, fits = tables.summary("period_time"), {}, {}
        for kind in ("mean", "intercept"):
            values = tables.keyed_summary(f"period_{kind}", metric)
            _need(values, f"no periods for {metric}")
            courses[kind] = [values.get((period,), float("nan")) for period in times]
            fits[kind] = {name: value for (name,), value in tables.keyed_summary("logistic_fit", metric, kind).items()}
        return period_plot(metric, f"per {self._words.outcome_unit}", times, courses, fits)

    def weights(self) -> Figure:
        """The histogram of each weighted estimator's weights."""
        from bipartite_spark.report.figures.diagnostics import weights_plot

        histograms = {name: self._tables.keyed_summary("weight_histogram", name) for name in self._tables.weighted}
        _need(histograms, "no weighted estimator")
        return weights_plot(self._words.rows, histograms)

    def balance(self) -> Figure:
        """The correlation of exposure with the least balanced adjusters, before and after weighting."""
        from bipartite_spark.report.figures.diagnostics import balance_plot

        tables, checks = self._tables, self._tables.checks_named("balance")
        _need(checks, "no weights to balance adjusters with")
        correlations = {
            estimator: {name: value for (name,), value in tables.keyed_summary("balance", estimator).items()}
            for estimator in ("unweighted", *tables.weighted)
        }
        worst = {name: max(abs(own[name]) for own in correlations.values()) for name in correlations["unweighted"]}
        adjusters = sorted(worst, key=lambda name: -worst[name])[:MOST_ADJUSTERS]
        return balance_plot(correlations, adjusters, checks[0].threshold)

    def degrees(self, side: str = "outcome") -> Figure:
        """How many edges the units of one side have: "outcome" or "diversion"."""
        from bipartite_spark.report.figures.diagnostics import degree_plot

        if side not in ("outcome", "diversion"):
            raise BipartiteError(f'The side is "outcome" or "diversion", not {side!r}.')
        words, degrees = self._words, self._tables.summary(f"{side}_degrees")
        _need(degrees, "no graph")
        one, many = (words.row, words.rows) if side == "outcome" else (words.randomised_unit, words.randomised_units)
        return degree_plot(f"Edges per {one}", "edges", many, degrees)

    def concentration(self) -> Figure:
        """How much of the graph's weight the largest diversion units hold."""
        from bipartite_spark.report.figures.diagnostics import concentration_plot

        shares = self._tables.summary("concentration")
        _need(shares, "no graph")
        return concentration_plot(self._words.randomised_units, shares)

    def _subject(self, metric: str | None, arm: str | None) -> Subject:
        metrics, arms = self._tables.metrics, self._tables.arms
        if metric is not None and metric not in metrics:
            raise BipartiteError(f"There is no metric {metric!r}. The metrics are {listing(metrics, 20)}.")
        if arm is not None and arm not in arms:
            remedy = "There is one treated arm: leave `arm` out." if arms == [None] else f"The arms are {arms}."
            raise BipartiteError(f"There is no arm {arm!r}. {remedy}")
        return metrics[0] if metric is None else metric, arms[0] if arm is None else arm

    def _leading(self, subject: Subject) -> Row:
        row = self._tables.leading(subject)
        _need(has_answer(row), f"no headline estimate of {subject[0]}")
        return row

    def _same_scale(self, one: str, other: str) -> bool:
        return self._words.is_per_stratum(one) == self._words.is_per_stratum(other)


def _need(present: object, lack: str) -> None:
    if not present:
        raise NothingToPlot(f"There is nothing to draw: this result has {lack}.")
