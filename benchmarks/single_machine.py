"""The baseline of the case `paper`: the paper's eight estimators as an analyst would fit them in pandas, once each.

python benchmarks/single_machine.py UNITS

UNITS is Parquet with `exposure`, `strength` and `outcome`. Building that table is not timed, no interval is computed,
and each estimator fits its own model of exposure.
"""

import sys

import numpy as np
import pandas as pd
import pygam
import statsmodels.api as sm
import xgboost
from scipy import stats

units = pd.read_parquet(sys.argv[1])
dose, strength, outcome = (units[column].to_numpy(float) for column in ("exposure", "strength", "outcome"))


def expected_dose(boosted):
    if not boosted:
        return sm.OLS(dose, sm.add_constant(strength)).fit().fittedvalues
    rows = xgboost.DMatrix(strength[:, None], dose)
    return xgboost.train({"max_depth": 3, "eta": 0.1, "nthread": 1}, rows, 100).predict(rows).astype(float)


def marginal_effect(outcome_model, boosted=False, weighted=False):
    columns, weights = [dose], np.ones(len(dose))
    if outcome_model != "line" or weighted:
        expected = expected_dose(boosted)
        log_score = stats.norm(expected, np.std(dose - expected)).logpdf(dose)
    if weighted:
        log_ratio = stats.norm(dose.mean(), dose.std()).logpdf(dose) - log_score
        weights = np.exp(log_ratio - log_ratio.max())
        weights /= weights.mean()
    if outcome_model == "control":
        columns.append(expected)
    elif outcome_model != "line":
        score = np.exp(log_score)
        columns += [score, dose * dose, score * score, dose * score]
    design = np.column_stack(columns)
    if outcome_model == "splines":
        terms = sum(map(pygam.s, range(1, 5)), pygam.l(0))
        return pygam.LinearGAM(terms).fit(design, outcome, weights).coef_[0]
    return sm.WLS(outcome, sm.add_constant(design), weights).fit().params[1]


for name, arguments in {
    "naive": ("line",),
    "tsls": ("control",),
    "model": ("quadratic",),
    "gam": ("splines",),
    "ipw": ("line", False, True),
    "ipw_boost": ("line", True, True),
    "dd_tsls": ("control", True, True),
    "dd_gam": ("splines", True, True),
}.items():
    try:
        print(name, marginal_effect(*arguments))
    except ValueError as error:  # Weights that collapse make pygam give up, which takes its time too.
        print(name, error)
