"""The four stages of a run, from checked sources to estimates: DataFrames in, DataFrames out."""
