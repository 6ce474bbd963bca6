"""A study's scores as tables and figures, for `page.py`.

`scores` is always the frame from `simulate.studies.scoring.scores`: a row for each case, form, estimator and interval.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bipartite_spark.estimators import ESTIMATORS, THE_EIGHT
from bipartite_spark.report.figures.style import dress, legend, new_grid
from bipartite_spark.report.formatting import MISSING, count, number, p_value, percent
from bipartite_spark.report.page import Table
from bipartite_spark.report.studies.figures import FORM_STYLES

PValues = Mapping[tuple[str, str], Mapping[str, float]]
"""By form and estimator, then by factor."""


def overall_table(scores: pd.DataFrame) -> Table:
    """Tabulate each estimator's mean and mean squared error over a whole grid, in both forms."""

    def cells(own: pd.DataFrame) -> list[str]:
        answered = own.answered.sum()
        mean, mse = ((own[name] * own.answered).sum() / answered if answered else np.nan for name in ("mean", "mse"))
        return [number(mean, 4), number(mse), number(own.mse.median()), percent(answered / own.draws.sum())]

    groups = scores.groupby(["estimator", "form"])
    return Table(
        ["estimator", "form", "mean estimate", "MSE", "MSE of the median setting", "draws with an answer"],
        [[name, form, *cells(groups.get_group((name, form)))] for name in THE_EIGHT for form in FORM_STYLES],
        "Over all settings. Means and errors count only the draws in which the estimator gave an answer.",
        labels=2,
    )


def error_plot(scores: pd.DataFrame) -> Figure:
    """Draw each estimator's mean squared error in every case of a grid, on a log scale."""
    figure, (axes,) = new_grid(1, 1, height=3.4)
    dress(axes, "mean squared error")
    for offset, (form, (colour, marker)) in zip((-0.18, 0.18), FORM_STYLES.items(), strict=True):
        own = scores[scores.form == form]
        places = own.estimator.map(THE_EIGHT.index) + offset
        axes.scatter(own.mse, places, color=colour, marker=marker, s=14, alpha=0.5, linewidths=0, label=form)
    axes.set_xscale("log")
    axes.xaxis.set_major_formatter(lambda value, _: number(value, 1))
    axes.set_yticks(range(len(THE_EIGHT)), THE_EIGHT)
    axes.invert_yaxis()
    legend(figure)
    return figure


def setting_table(settings: pd.DataFrame, scores: pd.DataFrame, form: str) -> Table:
    """Tabulate one form's mean squared errors by case. `settings` has each case's factors, indexed by its name."""
    own = scores[scores.form == form].set_index(["case", "estimator"])

    def cell(case: str, estimator: str) -> str:
        score = own.loc[case, estimator]
        return number(score.mse) + (f" ({score.answered})" if 0 < score.answered < score.draws else "")

    rows = [
        [f"{value:g}" for value in values]
        + [percent(own.loc[case].saturated.iloc[0], 0), *(cell(case, name) for name in THE_EIGHT)]
        for case, *values in settings.itertuples()
    ]
    caption = (
        "Saturated: the share of rows linked to every seller. In brackets: the number of draws with an answer, where "
        "some had none. A dash: none had."
    )
    return Table([*settings.columns, "saturated", *THE_EIGHT], rows, caption, labels=0)


def ancova_table(factors: Sequence[str], p_values: PValues) -> Table:
    """Tabulate the p-value of each factor of a grid, by estimator and form."""
    return Table(
        ["estimator", "form", *factors],
        [
            [name, form, *(p_value(p_values[form, name].get(factor)) for factor in factors)]
            for name in THE_EIGHT
            for form in FORM_STYLES
        ],
        "A small p-value says that the estimator's MSE depends on that setting. Each is an F test of the setting's "
        "three levels, with the other settings held fixed.",
        labels=2,
    )


def coverage_table(cases: Sequence[str], scores: pd.DataFrame) -> Table:
    """Tabulate the coverage of each adjusted estimator's default interval, beside one that ignores the graph."""
    corrected = scores[scores.form == "corrected"]
    has_own = corrected.estimator.map(lambda name: not ESTIMATORS[name].intervals) & (corrected.interval != "")
    default = corrected[has_own | (corrected.interval == "network")].set_index(["case", "estimator"])
    analytic = corrected[corrected.interval == "analytic"].set_index("case")
    adjusted = [name for name, row in ESTIMATORS.items() if name in set(scores.estimator) and not row.is_baseline]
    own_intervals = corrected[has_own].drop_duplicates("estimator").itertuples()
    others = "".join(f", and `{row.interval}` for `{row.estimator}`" for row in own_intervals)

    def cell(score: pd.Series) -> str:
        return percent(score.coverage) + ("*" if 0 < score.bounded < score.draws else "")

    rows = [
        [
            case,
            count(analytic.draws[case]),
            *(cell(default.loc[case, name]) for name in adjusted),
            cell(analytic.loc[case]),
        ]
        for case in cases
    ]
    caption = (
        f"The share of 95% intervals that hold the truth: `network` for the corrected estimators{others}. "
        "The last column takes the outcome units as independent. *Some draws gave no bounded interval, and are "
        f"not counted. {MISSING} None gave one."
    )
    return Table(["case", "draws", *adjusted, f"{analytic.estimator.iloc[0]}, analytic"], rows, caption)


def detail_table(scores: pd.DataFrame) -> Table:
    """Tabulate the error, coverage and width of every estimator and interval in one case's scores."""
    places = scores.estimator.map(list(ESTIMATORS).index)
    ordered = scores.assign(place=places).sort_values(["place", "interval", "form"])
    rows = [
        [
            *(row.estimator, row.form, row.interval),
            *(number(row.mean, 4), number(row.mse**0.5), percent(row.coverage), number(row.width)),
            f"{count(row.bounded)} of {count(row.draws)}",
        ]
        for row in ordered.itertuples()
    ]
    columns = ["estimator", "form", "interval", "mean", "RMSE", "coverage", "median width", "bounded intervals"]
    return Table(columns, rows, labels=3)
