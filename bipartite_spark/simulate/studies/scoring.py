"""From a study's draws to its scores: error, coverage and width, and which factors of a grid matter.

`pages.py` and the benchmarks call it. The truth is always `worlds.paper.EFFECT`.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from bipartite_spark.simulate.worlds.paper import EFFECT


def scores(draws: pd.DataFrame) -> pd.DataFrame:
    """Score the draws against the true effect.

    Args:
        draws: Rows as `Case.rows` gives them.

    Returns:
        A row for each case, form, estimator and interval. `mean` and `mse` are over the `answered` draws; `coverage`
        and the median `width`, over the `bounded` ones.
    """
    width = (draws.ci_high - draws.ci_low).replace(np.inf, np.nan)
    covers = (draws.ci_low <= EFFECT) & (draws.ci_high >= EFFECT)
    each = draws.assign(
        interval=draws.interval.fillna(""),
        squared_error=(draws.estimate - EFFECT) ** 2,
        width=width,
        covers=covers.astype(float).where(width.notna()),
    )
    return each.groupby(["case", "form", "estimator", "interval"], as_index=False).agg(
        draws=("draw", "size"),
        saturated=("saturated", "mean"),
        answered=("estimate", "count"),
        mean=("estimate", "mean"),
        mse=("squared_error", "mean"),
        bounded=("width", "count"),
        coverage=("covers", "mean"),
        width=("width", "median"),
    )


def ancova(by_setting: pd.DataFrame, factors: list[str]) -> dict[str, float]:
    """Test whether the mean squared error depends on each factor, with the other factors held fixed.

    Factors are categories: as a straight line, a chance of treatment of 0.3, 0.5 or 0.7 would seem not to matter.

    Args:
        by_setting: A row for each case, with `mse` and a column for each factor.
        factors: The names of those columns.

    Returns:
        The p-value of the F test of each factor that varies. Empty if there are too few cases.
    """
    from statsmodels.formula.api import ols
    from statsmodels.stats.anova import anova_lm

    known = by_setting.dropna(subset=["mse"])
    terms = {factor: f"C({factor})" for factor in factors if known[factor].nunique() > 1}
    if not terms or len(known) <= sum(known[factor].nunique() for factor in terms):
        return {}
    table = anova_lm(ols(f"mse ~ {' + '.join(terms.values())}", known).fit(), typ=2)
    return {factor: table.loc[term, "PR(>F)"] for factor, term in terms.items()}
