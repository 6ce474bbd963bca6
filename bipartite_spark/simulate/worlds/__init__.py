"""Simulated marketplaces and graphs with a known truth, as arrays.

Demos, studies, tests and benchmarks draw on them.
"""
