"""Spark sessions, and the Delta tables of an output."""
