"""One reader for each format: delimited text, JSON, Parquet and pandas."""
