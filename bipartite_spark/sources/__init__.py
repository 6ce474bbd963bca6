"""Reading users' files, tables and DataFrames, with rules against the cells that cannot be read.

Start at `formats.read_source`. For files it goes through these steps:

1. `files` and `table_logs` list the files that count.
2. `delimited`, `json_lines` or `parquet` reads each one's head or footer, and `headers` matches their columns.
3. `scanning` brings the bytes to tasks, where `streams`, `csv_rows` and `json_rows` turn them into `batches`.
4. `columns.Table` reads the stored cells as ids, numbers and times, and `gate` holds the rows to the rules.
"""
