"""The text and order of a study's page: one kind for the grids, and one for coverage.

`simulate/studies/pages.py` passes in the scores, and writes nothing itself: `run_study` stores the HTML.
"""

from __future__ import annotations

from collections.abc import Mapping

import pandas as pd

from bipartite_spark.report.formatting import count, level, number
from bipartite_spark.report.page import Block, Chart, Folded, Section, Table, render_page
from bipartite_spark.report.studies import figures
from bipartite_spark.report.studies import scores as tables
from bipartite_spark.report.studies.figures import FORM_STYLES, SHOWN_BUYERS, Example

_FORMS = (
    "Each estimator runs in two forms: `published` follows Doudchenko et al. to the letter, and `corrected` is the "
    "default."
)
_STATIC = (
    "Sellers are treated at random, and a buyer's exposure is their number of treated sellers. Hidden demand raises "
    "both a buyer's number of sellers and their outcome, which misleads the naive estimate."
)
_DYNAMIC = (
    "Mean demand grows as capacity / (1 + exp(−rate · (period − midpoint))), and buyers choose their sellers anew in "
    "each period. Hidden demand raises both their number of sellers and their outcome."
)
_PAPERS_FIT = ["the paper's fit to the means", "150.7", "0.925", "4.98"]


def grid_page(example: Example, settings: pd.DataFrame, scores: pd.DataFrame, p_values: tables.PValues) -> str:
    """Make the page of the static or the dynamic study.

    Args:
        example: One draw, shown in full.
        settings: A row for each case, and a column for each factor of the grid.
        scores: From `simulate.studies.scoring.scores`.
        p_values: Of the tests that each factor matters.

    Returns:
        The page's HTML.
    """
    is_static = example.period is None
    story = (
        f"{_STATIC if is_static else _DYNAMIC} The true effect of a unit of exposure is {example.effect:g}. {_FORMS}"
    )
    levels = "; ".join(f"{name} {', '.join(f'{v:g}' for v in own.unique())}" for name, own in settings.items())
    accuracy: list[Block] = [f"The grid crosses {levels}."]
    if not is_static:
        accuracy.append(
            "Its periods are 5, 15, …, 95. There are 50 sellers, so these capacities link most buyers to all of them. "
            "Such saturated rows say nothing about the effect, and where all rows are saturated there is no answer. "
            "Settings in which nearly all are saturated can dominate the overall MSE, so read the median setting too."
        )
    accuracy += [
        Chart(tables.error_plot(scores), "Each point is one setting. The scale is logarithmic.", wide=True),
        tables.overall_table(scores),
        *(Folded(f"MSE by setting, {form}", [tables.setting_table(settings, scores, form)]) for form in FORM_STYLES),
    ]
    sections = [
        Section("", [story]),
        Section("One draw", _static_draw(example) if is_static else _dynamic_draw(example)),
        Section("Its estimates", _estimates(example)),
        Section("Error over the grid", accuracy),
        Section("Which settings matter (ANCOVA)", [tables.ancova_table(list(settings.columns), p_values)]),
    ]
    draws = scores.groupby("case").draws.first()
    subtitle = (
        f"Doudchenko et al., section {6.1 if is_static else 6.2}: {count(draws.sum())} draws of {len(draws)} settings"
    )
    return render_page(f"{'Static' if is_static else 'Dynamic'} networks", sections, subtitle)


def coverage_page(descriptions: Mapping[str, str], scores: pd.DataFrame, effect: float) -> str:
    """Make the page of the coverage study.

    Args:
        descriptions: Each case's description, in order. The first case is the one on which every interval was computed.
        scores: From `simulate.studies.scoring.scores`.
        effect: The true marginal effect.

    Returns:
        The page's HTML.
    """
    cases = list(descriptions)
    usual = scores.draws.median()
    story = (
        f"A 95% interval should hold the true effect, here {effect:g}, in 95 of 100 experiments. Over {count(usual)} "
        f"draws, chance alone moves a measured coverage by up to {196 * (0.95 * 0.05 / usual) ** 0.5:.1f} points."
    )
    first = scores[scores.case == cases[0]]
    first = first[first.groupby("estimator").interval.transform("nunique") > 1]
    every_interval: list[Block] = [
        f"{descriptions[cases[0]]} The paper reports 75% for its naive bootstrap, which is `refit`, and 97% for its "
        "Algorithm 1, which is the published `parametric`. Intervals from replicates use 200 of them.",
        tables.detail_table(first),
    ]
    details = [Folded(case, [descriptions[case], tables.detail_table(scores[scores.case == case])]) for case in cases]
    sections = [
        Section("", [story]),
        Section("The default intervals", [tables.coverage_table(cases, scores)]),
        Section("Every interval under correlated errors", every_interval),
        Section("Each case", details),
    ]
    return render_page("Coverage of the intervals", sections, "Doudchenko et al., section 6.3 and the appendix")


def _static_draw(example: Example) -> list[Block]:
    buyers, sellers = example.graph.shape
    return [
        Chart(figures.network(example), f"All {sellers} sellers, and {SHOWN_BUYERS} of the {count(buyers)} buyers."),
        Chart(figures.scatter(example), "The cloud is steeper than the truth, since exposed buyers have more demand."),
    ]


def _dynamic_draw(example: Example) -> list[Block]:
    parameters = ("capacity", "rate", "midpoint")
    fits = [
        [f"period {summary}s", *(number(example.logistic_fit(summary).get(name), 4) for name in parameters)]
        for summary in ("mean", "intercept")
    ]
    return [
        "This draw has capacity 10, rate 1 and midpoint 5, which give the curve that the paper fits. The paper states "
        "200, 0.1 and 5, but those link nearly every buyer to all 50 sellers, which leaves nothing to compare.",
        Chart(figures.network(example), f"All sellers, and the same {SHOWN_BUYERS} buyers, over time.", wide=True),
        Chart(figures.scatter(example), "A sample of buyers in each period. Both the outcome and its spread grow."),
        Chart(figures.growth(example), "The intercepts are those of the naive regression with one for each period."),
        Table(["logistic fit", *parameters], [*fits, _PAPERS_FIT]),
    ]


def _estimates(example: Example) -> list[Block]:
    intervals = (
        f"Estimates with {level(example.level)} intervals: `network` for the corrected form, and `analytic` for the "
        "published one."
    )
    bands = f"The mean outcome if everyone had that exposure, with {level(example.level)} bands. The scale is shared."
    return [
        Chart(figures.interval_plot(example), intervals, wide=True),
        Chart(figures.curves(example), bands, wide=True),
    ]
