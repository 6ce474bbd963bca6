"""`Plots`: which stored rows go into each figure.

The report's sections and `Result.plot` call it. It hands plain values to the drawing functions beside it, and imports
matplotlib only when the first figure is drawn.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from bipartite_spark.checks import BALANCE
from bipartite_spark.errors import BipartiteError
from bipartite_spark.estimators import CURVE_ORDER, ESTIMATORS, EXACT, names_where, without_duplicates
from bipartite_spark.report.formatting import listing
from bipartite_spark.report.tables import (
    AB_TEST,
    LAUNCH_ESTIMATOR,
    SPLINE,
    Row,
    Subject,
    Tables,
    has_answer,
    rows_about,
)
from bipartite_spark.report.wording import Words, estimator_label, name_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_LINES = 20
MOST_ADJUSTERS = 10


class NothingToPlot(BipartiteError):
    """This result holds nothing for the figure that was asked for. The message says what is missing.

    Example:
        ```python
        try:
            result.plot.segments()
        except bp.NothingToPlot as reason:
            print(reason)
        ```
    """


class Plots:
    """The report's figures, one method for each. Get it as `result.plot`.

    Each call draws a new `matplotlib.figure.Figure`, which a notebook shows and `savefig` writes. Nothing touches
    pyplot or matplotlib's settings. A figure that the result cannot give raises an error that says why.

    Args:
        tables: The stored rows of one run.

    Example:
        ```python
        result = bp.run("config.yaml")
        result.plot.estimators("spend").savefig("spend.png", dpi=200)
        ```
    """

    def __init__(self, tables: Tables) -> None:
        self._tables, self._words = tables, Words(tables)

    def __repr__(self) -> str:
        return f"<figures: {', '.join(name for name in vars(Plots) if not name.startswith('_'))}>"

    def lifts(self) -> Figure:
        """Draw the headline's relative effect on each metric, with its interval and any guardrail.

        The first 20 pairs of metric and arm are drawn.

        Returns:
            A matplotlib figure.

        Raises:
            BipartiteError: If the headline has no relative effect.

        Example:
            ```python
            result.plot.lifts().savefig("lifts.png")
            ```
        """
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
        """Draw each estimator's answer and interval for one metric, with the biased baseline last.

        It shows the launch effect if all of them have one, and otherwise the marginal effect. With strata of exposure,
        the estimators that stay on raw exposure are left out. Estimators that give the same numbers share one line.

        Args:
            metric: The metric to draw. By default the first, which is the primary one if there is a `decision`.
            arm: The treated arm, if there are several. By default the first.

        Returns:
            A matplotlib figure.

        Raises:
            BipartiteError: If the metric or arm is unknown, or no estimator has an answer.

        Example:
            ```python
            result.plot.estimators("spend")
            ```
        """
        from bipartite_spark.report.figures.intervals import Line, interval_plot

        tables, words, subject = self._tables, self._words, self._subject(metric, arm)
        ran = dict.fromkeys(rows_about(tables.overall, subject).estimator)
        names = [name for name in ran if not ESTIMATORS[name].compares_diversion_units]
        if any(map(words.is_per_stratum, names)):
            names = list(filter(words.is_per_stratum, names))
        names.sort(key=lambda name: ESTIMATORS[name].is_baseline)
        effects = {name: tables.effects(subject, name) for name in names}
        effect = "launch" if all("launch" in own for own in effects.values()) else "marginal"
        lines = [
            Line(estimator_label(name), own[effect], "biased")
            if ESTIMATORS[name].is_baseline
            else Line(f"{name} (headline)", own[effect], "leading")
            if name == tables.headline
            else Line(name, own[effect])
            for name, own in effects.items()
        ]
        _need(any(has_answer(line.row) for line in lines), f"no estimate of {subject[0]}")
        reference = lines[0].row.estimate if lines[0].kind == "leading" and has_answer(lines[0].row) else None
        return interval_plot(name_of(subject), words.scale(lines[0].row), lines, reference)

    def direct(self, metric: str | None = None, arm: str | None = None) -> Figure:
        """Draw the usual A/B test between diversion units beside the launch effect.

        The gap between them is what treated units took from their rivals.

        Args:
            metric: The metric to draw. By default the first, which is the primary one if there is a `decision`.
            arm: The treated arm, if there are several. By default the first.

        Returns:
            A matplotlib figure.

        Raises:
            BipartiteError: If the metric or arm is unknown, or the A/B test has no answer. It needs
                `outcomes.diversion_unit`.

        Example:
            ```python
            result.plot.direct("gmv")
            ```
        """
        from bipartite_spark.report.figures.intervals import Line, interval_plot

        subject = self._subject(metric, arm)
        direct, launch = (self._tables.effects(subject, estimator) for estimator in (AB_TEST, LAUNCH_ESTIMATOR))
        _need(has_answer(direct.get("launch")), f"no `{AB_TEST}` estimate of {subject[0]}")
        effect = "relative" if all(has_answer(own["relative"]) for own in (direct, launch) if own) else "launch"
        lines = [Line(f"{self._words.diversion_unit} A/B test", direct[effect], "biased")]
        if launch:
            lines.append(Line("launch", launch[effect], "leading"))
        return interval_plot(name_of(subject), self._words.scale(direct[effect]), lines)

    def dose_response(self, metric: str | None = None, estimators: Sequence[str] | None = None) -> Figure:
        """Draw the mean of a metric against exposure, with its band, over the histogram of exposure.

        Args:
            metric: The metric to draw. By default the first, which is the primary one if there is a `decision`.
            estimators: Whose curves to draw. By default the headline's or the most flexible model's, one from exact
                scores if there is any, and the biased baseline's.

        Returns:
            A matplotlib figure.

        Raises:
            BipartiteError: If the metric is unknown, an estimator has no curve, or the curves are on different scales
                of exposure.

        Example:
            ```python
            result.plot.dose_response("spend", estimators=["gam", "naive"])
            ```
        """
        from bipartite_spark.report.figures.curves import dose_response_plot

        tables, (metric, _) = self._tables, self._subject(metric, None)
        points = tables.dose_response[(tables.dose_response.metric == metric) & tables.dose_response.segment.isna()]
        curves = dict(iter(points[points.estimator != SPLINE].groupby("estimator", sort=False)))
        _need(curves, f"no dose-response curve of {metric}")
        if estimators is None:
            distinct = without_duplicates(curves, tables.headline)
            adjusted = [name for name in (tables.headline or "", *CURVE_ORDER, *distinct) if name in distinct][:1]
            exact = [name for name in distinct if name in EXACT][:1]
            estimators = [*adjusted, *exact, *names_where(lambda row: row.is_baseline, distinct)]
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
        """Draw the histogram of exposure over the outcome units.

        Returns:
            A matplotlib figure.

        Raises:
            BipartiteError: If the run stored no histogram.

        Example:
            ```python
            result.plot.exposure()
            ```
        """
        from bipartite_spark.report.figures.curves import exposure_plot

        histogram = self._tables.keyed_summary("exposure_histogram")
        _need(histogram, "no histogram of exposure")
        x = "stratum of exposure" if self._tables.layout.strata else "exposure"
        return exposure_plot(x, self._words.rows, histogram)

    def segments(self, metric: str | None = None, arm: str | None = None) -> Figure:
        """Draw the headline effect for everyone and in each of the 20 largest segments.

        Args:
            metric: The metric to draw. By default the first, which is the primary one if there is a `decision`.
            arm: The treated arm, if there are several. By default the first.

        Returns:
            A matplotlib figure.

        Raises:
            BipartiteError: If the metric or arm is unknown, or the run has no segments or no headline estimate.

        Example:
            ```python
            result.plot.segments("gmv")
            ```
        """
        from bipartite_spark.report.figures.intervals import Line, interval_plot

        tables, subject = self._tables, self._subject(metric, arm)
        _need(tables.layout.segments and tables.headline, "no headline by segment")
        everyone, rows = self._leading(subject), rows_about(tables.estimates[tables.estimates.headline], subject)
        by_segment = {row.segment: row for row in rows[rows.effect == everyone.effect].itertuples()}
        lines = [Line(name, by_segment[name]) for name in tables.largest_segments(MOST_LINES) if name in by_segment]
        lines.insert(0, Line("everyone", everyone, "leading"))
        return interval_plot(name_of(subject), self._words.scale(everyone), lines, everyone.estimate)

    def diversion_segments(self, metric: str | None = None, arm: str | None = None) -> Figure:
        """Draw the marginal effect of each of the first 20 segments of diversion units, from `assignment.segments`.

        Args:
            metric: The metric to draw. By default the first, which is the primary one if there is a `decision`.
            arm: The treated arm, if there are several. By default the first.

        Returns:
            A matplotlib figure.

        Raises:
            BipartiteError: If the metric or arm is unknown, or no such segment has an estimate.

        Example:
            ```python
            result.plot.diversion_segments("gmv")
            ```
        """
        from bipartite_spark.report.figures.intervals import Line, interval_plot

        subject = self._subject(metric, arm)
        rows = rows_about(self._tables.contrasts, subject)
        rows = rows[(rows.side == "diversion") & rows.versus.isna() & (rows.effect == "marginal")].head(MOST_LINES)
        lines = [Line(row.segment, row) for row in rows.itertuples()]
        _need(any(has_answer(line.row) for line in lines), "no effects by segment of diversion units")
        overall = self._tables.effects(subject, LAUNCH_ESTIMATOR)["marginal"]
        lines.insert(0, Line("all", overall, "leading"))
        reference = overall.estimate if has_answer(overall) else None
        return interval_plot(name_of(subject), self._words.scale(overall), lines, reference)

    def timeline(self, metric: str | None = None, arm: str | None = None) -> Figure:
        """Draw the effect in each day or week of the test, and so far, from `outcomes.timeline`.

        Args:
            metric: The metric to draw. By default the first, which is the primary one if there is a `decision`.
            arm: The treated arm, if there are several. By default the first.

        Returns:
            A matplotlib figure.

        Raises:
            BipartiteError: If the metric or arm is unknown, or it has no timeline.

        Example:
            ```python
            result.plot.timeline("gmv")
            ```
        """
        from bipartite_spark.report.figures.curves import timeline_plot

        subject = self._subject(metric, arm)
        rows = rows_about(self._tables.timeline, subject)
        answered = set(rows.effect[rows.status == "ok"])
        _need(answered, f"no timeline of {subject[0]}")
        rows = rows[rows.effect == ("relative" if "relative" in answered else "launch")]
        scale = self._words.scale(next(rows.itertuples()))
        return timeline_plot(name_of(subject), scale, self._words.timeline_step, rows)

    def rollout(self, metric: str | None = None) -> Figure:
        """Draw `erl_spline`'s curve: the effect against the treated share of an outcome unit's weight.

        Args:
            metric: The metric to draw. By default the first, which is the primary one if there is a `decision`.

        Returns:
            A matplotlib figure.

        Raises:
            BipartiteError: If the metric is unknown, or `erl_spline` has no curve of it.

        Example:
            ```python
            result.plot.rollout("gmv")
            ```
        """
        from bipartite_spark.report.figures.curves import rollout_plot

        tables, words, subject = self._tables, self._words, self._subject(metric, None)
        points = rows_about(tables.dose_response, subject)
        curve = points[(points.estimator == SPLINE) & points.segment.isna()]
        _need(len(curve), f"no curve of {subject[0]} by `{SPLINE}`")
        straight = tables.effects(subject, LAUNCH_ESTIMATOR).get("launch")
        x, y = f"treated share of each {words.row}'s weight", words.scale(tables.effects(subject, SPLINE)["launch"])
        return rollout_plot(
            name_of(subject), x, y, curve, straight.estimate if straight and straight.status == "ok" else None
        )

    def history(self, metric: str | None = None, arm: str | None = None) -> Figure:
        """Draw the headline effect on each `as_of` date that is stored under this analysis' name.

        Args:
            metric: The metric to draw. By default the first, which is the primary one if there is a `decision`.
            arm: The treated arm, if there are several. By default the first.

        Returns:
            A matplotlib figure.

        Raises:
            BipartiteError: If the metric or arm is unknown, or fewer than two dates have an estimate.

        Example:
            ```python
            result.plot.history("gmv")
            ```
        """
        from bipartite_spark.report.figures.curves import history_plot

        subject = self._subject(metric, arm)
        _need(self._tables.headline, "no headline")
        now = self._leading(subject)
        rows = self._tables.by_date(subject, now)
        _need(len(rows) > 1, "no estimates on several dates")
        return history_plot(name_of(subject), self._words.scale(now), rows, now.as_of)

    def periods(self, metric: str | None = None) -> Figure:
        """Draw a metric's mean and intercept in each period, with logistic curves where they fit.

        Args:
            metric: The metric to draw. By default the first, which is the primary one if there is a `decision`.

        Returns:
            A matplotlib figure.

        Raises:
            BipartiteError: If the metric is unknown, or the data have no periods.

        Example:
            ```python
            result.plot.periods("spend")
            ```
        """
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
        """Draw the histogram of each weighted estimator's weights, on a log scale.

        A long right tail means that a few units carry the estimate.

        Returns:
            A matplotlib figure.

        Raises:
            BipartiteError: If no weighted estimator was run.

        Example:
            ```python
            result.plot.weights()
            ```
        """
        from bipartite_spark.report.figures.diagnostics import weights_plot

        histograms = {name: self._tables.keyed_summary("weight_histogram", name) for name in self._tables.weighted}
        _need(histograms, "no weighted estimator")
        return weights_plot(self._words.rows, histograms)

    def balance(self) -> Figure:
        """Draw the correlation of exposure with each adjuster, before and after weighting.

        The 10 least balanced adjusters are drawn. The grey band is what the check `balance` accepts.

        Returns:
            A matplotlib figure.

        Raises:
            BipartiteError: If no weighted estimator was run, or there is nothing to adjust for.

        Example:
            ```python
            result.plot.balance()
            ```
        """
        from bipartite_spark.report.figures.diagnostics import balance_plot

        tables, checks = self._tables, self._tables.checks_named(BALANCE)
        _need(checks, "no weights to balance adjusters with")
        correlations = {
            estimator: {name: value for (name,), value in tables.keyed_summary("balance", estimator).items()}
            for estimator in ("unweighted", *tables.weighted)
        }
        worst = {name: max(abs(own[name]) for own in correlations.values()) for name in correlations["unweighted"]}
        adjusters = sorted(worst, key=lambda name: -worst[name])[:MOST_ADJUSTERS]
        return balance_plot(correlations, adjusters, checks[0].threshold)

    def degrees(self, side: str = "outcome") -> Figure:
        """Draw how many edges the units of one side have, in bins that double in width.

        Args:
            side: "outcome" or "diversion".

        Returns:
            A matplotlib figure.

        Raises:
            BipartiteError: If the side is neither, or the run has no graph.

        Example:
            ```python
            result.plot.degrees("diversion")
            ```
        """
        from bipartite_spark.report.figures.diagnostics import degree_plot

        if side not in ("outcome", "diversion"):
            raise BipartiteError(f'The side is "outcome" or "diversion", not {side!r}.')
        words, degrees = self._words, self._tables.summary(f"{side}_degrees")
        _need(degrees, "no graph")
        one, many = (words.row, words.rows) if side == "outcome" else (words.randomised_unit, words.randomised_units)
        return degree_plot(f"Edges per {one}", "edges", many, degrees)

    def concentration(self) -> Figure:
        """Draw how much of the graph's weight the largest diversion units hold.

        The further the curve is above the diagonal, the more the result depends on a few of them.

        Returns:
            A matplotlib figure.

        Raises:
            BipartiteError: If the run has no graph.

        Example:
            ```python
            result.plot.concentration()
            ```
        """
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
