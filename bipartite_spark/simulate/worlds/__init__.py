"""Simulated marketplaces and graphs with a known truth."""
