"""From logs to one row per outcome unit: DataFrames in, DataFrames out."""
