"""Generators of data with a known truth, and the studies that run on them.

`worlds/` simulates arrays, for tests and benchmarks too. `demos/` and `reviews.py` write files as a user would have
them. `studies/` scores the estimators over many draws. No analysis imports this package.
"""
