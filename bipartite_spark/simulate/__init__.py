"""Generators of data with a known truth, and the studies that run on them."""
