"""Reading users' files, tables and DataFrames, with rules against the cells that cannot be read.

The stages call `reading.read_source`, and get a `table.SourceTable`. For files it goes through these steps:

1. `files.listing` and `files.table_logs` list the files that count.
2. `formats.delimited`, `formats.json_lines` or `formats.parquet` reads each one's head (its first lines) or footer,
   and `files.headers` matches their columns. A CSV's dialect is found in `formats.dialect`.
3. `files.scanning` brings the bytes to tasks, where `formats.csv_rows` and `formats.json_rows` parse them.
4. `SourceTable` reads the stored cells as ids, numbers and times with the SQL in `values`, and `sql.conditions`
   does the same inside users' filters.
5. `validation.Validator` holds the rows to the rules that those steps gave.

Throughout, `where` is the dotted name of the setting that a message should point to, such as `edges.source`.
"""
