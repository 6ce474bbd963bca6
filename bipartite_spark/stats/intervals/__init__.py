"""Standard errors, intervals and joint replicates.

`gps_results` leads the GPS estimators through the rest: `shocks` and `influence` scan, `variance` turns their sums into
intervals, and `replicates` or `refit` draws. The design-based estimators make their own intervals, in `stats.design`,
and take only their replicates from here.
"""
