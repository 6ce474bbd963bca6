"""Estimators that rest on the generalized propensity score (GPS): the chance, or density, of a unit's exposure.

`exposure_models` estimates the score, and `estimates` builds the paper's eight estimators on it. `exact` uses the score
that a known design implies. All give `linear.LinearEstimates`, to which `stats.intervals` adds the intervals.
"""
