"""Runs the NumPy passes of `stats` as tasks of either engine."""
